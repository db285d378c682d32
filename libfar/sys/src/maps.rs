//! The process's mappings as `/proc` lists them, for what no event tells. Each is `None` without it.

use std::fs;

use crate::addr::{PageNo, Run};

/// One of the kernel's mappings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Vma {
    /// Its pages.
    pub run: Run,
    /// Whether it is private and has no file.
    pub is_anonymous: bool,
}

fn read(name: &str) -> Option<String> {
    Some(String::from_utf8_lossy(&fs::read(format!("/proc/thread-self/{name}")).ok()?).into_owned())
}

/// The first line of a mapping: `START-END PERMISSIONS OFFSET DEVICE INODE PATH`.
fn parse(line: &str) -> Option<Vma> {
    let page = |text| usize::from_str_radix(text, 16).ok().map(PageNo::containing);
    let mut fields = line.split(' ');
    let (start, end) = fields.next()?.split_once('-')?;
    let run = Run { start: page(start)?, end: page(end)? };
    let is_anonymous = fields.next()?.ends_with('p') && fields.nth(2)? == "0";
    (run.end <= PageNo::LIMIT).then_some(Vma { run, is_anonymous })
}

/// All of them, in ascending order.
pub fn all() -> Option<Vec<Vma>> {
    Some(read("maps")?.lines().filter_map(parse).collect())
}

/// Those that read as zeros in a forked child.
pub fn wiped_on_fork() -> Option<Vec<Run>> {
    let (mut current, mut wiped) = (None, Vec::new());
    for line in read("smaps")?.lines() {
        match line.strip_prefix("VmFlags:") {
            Some(flags) => wiped.extend(current.take().filter(|_| flags.contains(" wf"))),
            None => current = current.or_else(|| Some(parse(line)?.run)),
        }
    }
    Some(wiped)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::addr::Page;
    use crate::mapping::Mapping;
    use crate::mm::{self, Hint};

    #[test]
    fn the_kind_and_the_flags_of_a_mapping_are_read() {
        let [private, shared] =
            [Mapping::<Page>::private(3), Mapping::shared(3)].map(Result::unwrap);
        mm::hint(private.run(), Hint::WipeOnFork).unwrap();
        let (all, wiped) = (all().unwrap(), wiped_on_fork().unwrap());
        assert!(all.contains(&Vma { run: private.run(), is_anonymous: true }));
        assert!(all.contains(&Vma { run: shared.run(), is_anonymous: false }));
        assert!(wiped.contains(&private.run()) && !wiped.contains(&shared.run()));
    }
}
