//! A program sees what it would see on plain Linux. The cases are in `tests/programs`.

use std::process::Command;

use far_tests::{Cases, Job, program, run};

const BUDGET: &str = "--local 4M";

/// The cases of each file pass without far, with it, and in the modes that are named.
macro_rules! kinds {
    ($($kind:ident $file:literal $(: $($mode:ident)+)?;)*) => {$(
        mod $kind {
            #[test]
            fn on_plain_linux() {
                super::Cases::of($file).pass_on_plain_linux();
            }

            #[test]
            fn under_far() {
                super::Cases::of($file).pass_under(|| super::Job::new(super::BUDGET));
            }

            $($(#[test]
            fn $mode() {
                super::$mode(&super::Cases::of($file));
            })+)?
        }
    )*};
}

kinds! {
    heap "heap.c": without_root;
    map "map.cc": without_root with_other_allocators;
    mappings "mappings.c": without_root;
    processes "processes.c": without_root with_other_allocators;
    bypassing "bypassing.c": without_root;
    sandboxes "sandboxes.c": without_root;
    limits "limits.c": without_root;
    privileged "privileged.c";
    pinned "pinned.c": without_root;
    threads "threads.c": without_root;
    io "io.c": without_root;
    calls "calls.c": without_root without_root_under_jemalloc;
    inline "inline.c": without_root;
    locks "locks.c": without_root;
    rings "rings.c": without_root;
    signals "signals.c": without_root;
    own_malloc "own_malloc.c": without_root;
}

fn without_root(cases: &Cases) {
    cases.pass_under(|| Job::unprivileged(BUDGET));
}

/// Then libc's own blocks are far too.
fn without_root_under_jemalloc(cases: &Cases) {
    cases.pass_under(|| Job::unprivileged(BUDGET).env("LD_PRELOAD", "libjemalloc.so.2"));
}

fn with_other_allocators(cases: &Cases) {
    for library in ["libjemalloc.so.2", "libtcmalloc_minimal.so.4", "libmimalloc.so.2"] {
        cases.pass_under(|| Job::new(BUDGET).env("LD_PRELOAD", library));
    }
}

#[test]
fn a_freed_object_is_reused_while_it_is_resident() {
    Cases::of("spare_objects.c").pass_under(|| Job::new("--local 48M"));
}

#[test]
fn random_calls_agree_with_a_model() {
    let model = program("model.c");
    run(Command::new(&model).args(["1", "300"])).succeeded();
    for seed in 0..3 {
        let flags =
            ["--local 2M --min-size 4K", "--local 4M --store mem: --policy readahead", BUDGET];
        for job in [Job::new, Job::unprivileged] {
            for way in ["libc", "bypass"] {
                let job = job(flags[seed % 3]);
                let model = job.provide(&model);
                job.run(model, &[&seed.to_string(), "300", way]).paged();
            }
        }
    }
}
