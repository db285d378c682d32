//! The seccomp filters that are in force, so that the runtime makes no call that one would punish.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize};

use libc::sock_filter as Instruction;

use crate::raw::{self, syscall};
use crate::{subprocess, thread};

const AUDIT_ARCH_X86_64: u32 = 0xC000_003E;
const SECCOMP_RET_USER_NOTIF: u32 = 0x7fc0_0000;
/// The words of the kernel's `struct seccomp_data`.
const DATA_WORDS: usize = 16;

/// A system call, with arguments that are typical of the runtime's use of it.
#[derive(Clone, Copy)]
pub struct Call {
    /// For messages.
    pub name: &'static str,
    /// Its number.
    pub number: i64,
    /// Its arguments.
    pub args: [usize; 6],
}

/// A classic BPF program.
#[derive(Clone)]
pub struct Filter(Vec<Instruction>);

/// A filter that the process has, or is about to have.
pub struct Installed {
    filter: Filter,
    active: AtomicBool,
    binds_runtime: AtomicBool,
    earlier: Option<&'static Installed>,
}

static LATEST: AtomicPtr<Installed> = AtomicPtr::new(std::ptr::null_mut());

fn instruction(code: u32, k: u32, jt: u8) -> Instruction {
    Instruction { code: code as u16, jt, jf: 0, k }
}

impl Filter {
    /// A filter as a program hands it to the kernel.
    pub fn new(instructions: Vec<Instruction>) -> Self {
        Self(instructions)
    }

    /// What strict mode amounts to.
    pub fn strict() -> Self {
        let allowed = [libc::SYS_read, libc::SYS_write, libc::SYS_exit, libc::SYS_rt_sigreturn];
        Self::listing(&allowed, libc::SECCOMP_RET_ALLOW, libc::SECCOMP_RET_KILL_THREAD)
    }

    fn listing(numbers: &[i64], listed: u32, others: u32) -> Self {
        let compare = |(index, &number): (usize, &i64)| {
            instruction(libc::BPF_JMP | libc::BPF_JEQ, number as u32, (numbers.len() - index) as u8)
        };
        let load = instruction(libc::BPF_LD | libc::BPF_ABS, 0, 0);
        let verdicts = [others, listed].map(|verdict| instruction(libc::BPF_RET, verdict, 0));
        let tests = numbers.iter().enumerate().map(compare);
        Self([load].into_iter().chain(tests).chain(verdicts).collect())
    }

    /// Whether it lets a call through, to the kernel or to a supervisor.
    pub fn allows(&self, number: i64, args: &[usize]) -> bool {
        let mut data = [0; DATA_WORDS];
        (data[0], data[1]) = (number as u32, AUDIT_ARCH_X86_64);
        let fields = [Self::allows as *const () as usize].into_iter().chain(args.iter().copied());
        for (words, field) in data[2..].chunks_mut(2).zip(fields) {
            words.copy_from_slice(&[field as u32, (field >> 32) as u32]);
        }
        let action = self.run(&data).map(|verdict| verdict & libc::SECCOMP_RET_ACTION_FULL);
        action.is_some_and(|action| action as i32 >= SECCOMP_RET_USER_NOTIF as i32)
    }

    /// The verdict, or `None` for a program that the kernel would refuse.
    fn run(&self, data: &[u32; DATA_WORDS]) -> Option<u32> {
        use libc::*;
        let (mut a, mut x, mut scratch, mut at) = (0u32, 0u32, [0; BPF_MEMWORDS as usize], 0);
        loop {
            let Instruction { code, jt, jf, k } = *self.0.get(at)?;
            let (code, index) = (u32::from(code), k as usize);
            let operand = if code & BPF_X != 0 { x } else { k };
            let load = || match code & 0xe0 {
                BPF_IMM => Some(k),
                BPF_ABS => data.get(index / 4).copied(),
                BPF_MEM => scratch.get(index).copied(),
                BPF_LEN => Some(size_of_val(data) as u32),
                _ => None,
            };
            let branch = |taken: bool| usize::from(if taken { jt } else { jf });
            at += 1;
            match (code & 0x07, code & 0xf0) {
                (BPF_LD, _) => a = load()?,
                (BPF_LDX, _) => x = load()?,
                (BPF_ST, _) => *scratch.get_mut(index)? = a,
                (BPF_STX, _) => *scratch.get_mut(index)? = x,
                (BPF_ALU, BPF_ADD) => a = a.wrapping_add(operand),
                (BPF_ALU, BPF_SUB) => a = a.wrapping_sub(operand),
                (BPF_ALU, BPF_MUL) => a = a.wrapping_mul(operand),
                (BPF_ALU, BPF_DIV) => a = a.checked_div(operand)?,
                (BPF_ALU, BPF_OR) => a |= operand,
                (BPF_ALU, BPF_AND) => a &= operand,
                (BPF_ALU, BPF_XOR) => a ^= operand,
                (BPF_ALU, BPF_LSH) => a = a.wrapping_shl(operand),
                (BPF_ALU, BPF_RSH) => a = a.wrapping_shr(operand),
                (BPF_ALU, BPF_NEG) => a = a.wrapping_neg(),
                (BPF_JMP, BPF_JA) => at += index,
                (BPF_JMP, BPF_JEQ) => at += branch(a == operand),
                (BPF_JMP, BPF_JGT) => at += branch(a > operand),
                (BPF_JMP, BPF_JGE) => at += branch(a >= operand),
                (BPF_JMP, BPF_JSET) => at += branch(a & operand != 0),
                (BPF_RET, 0) => return Some(k),
                (BPF_RET, _) => return Some(a),
                (BPF_MISC, 0) => x = a,
                (BPF_MISC, _) => a = x,
                _ => return None,
            }
        }
    }

    /// Adds it to the list, for the program's threads and perhaps the runtime's too. It is not obeyed
    /// until it is made active. One thread at a time may call.
    pub fn record(self, on_runtime_threads: bool) -> &'static Installed {
        let (active, binds_runtime) = (false.into(), on_runtime_threads.into());
        let earlier = installed().next();
        let latest =
            Box::leak(Box::new(Installed { filter: self, active, binds_runtime, earlier }));
        LATEST.store(latest, Release);
        latest
    }
}

impl Installed {
    /// Starts or stops obeying it.
    pub fn set_active(&self, active: bool) {
        self.active.store(active, Release);
    }
}

fn installed() -> impl Iterator<Item = &'static Installed> {
    // SAFETY: null, or a filter, and those are never freed.
    std::iter::successors(unsafe { LATEST.load(Acquire).as_ref() }, |filter| filter.earlier)
}

/// Whether the calling thread may make this call. Each of the program's threads is taken to have
/// every filter that any of them has.
#[inline]
pub fn allows(number: i64, args: &[usize]) -> bool {
    #[cold]
    fn by_each(number: i64, args: &[usize]) -> bool {
        let applies = |it: &&Installed| !thread::is_ours() || it.binds_runtime.load(Relaxed);
        let active = installed().filter(|it| it.active.load(Relaxed));
        active.filter(applies).all(|it| it.filter.allows(number, args))
    }
    LATEST.load(Relaxed).is_null() || by_each(number, args)
}

/// Whether any of the program's threads may be unable to wake one of ours.
pub(crate) fn may_lose_wakes() -> bool {
    let wake = [0, (libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG) as usize];
    installed().any(|it| it.active.load(Relaxed) && !it.filter.allows(libc::SYS_futex, &wake))
}

/// The calling thread is about to start the runtime's threads, which will inherit its filters.
pub fn extend_to_runtime() {
    installed().for_each(|filter| filter.binds_runtime.store(true, Relaxed));
}

/// A filter from before `exec` cannot be read. This has a short-lived process try each call, with
/// arguments that make it fail, and from then on avoids those for which that process was killed.
pub fn probe_inherited(numbers: &[i64]) {
    // SAFETY: takes no pointers.
    if unsafe { syscall(libc::SYS_prctl, [libc::PR_GET_SECCOMP as usize]) } == Ok(0) {
        return;
    }
    let (next, mut fatal) = (AtomicUsize::new(0), Vec::new());
    let try_the_rest = || {
        // SAFETY: no call succeeds with these arguments, and a limit of zero only forbids a core.
        unsafe {
            let no_core = [0, libc::RLIMIT_CORE as usize, [0u64; 2].as_ptr() as usize];
            let _ = syscall(libc::SYS_prlimit64, no_core);
            while let Some(&number) = numbers.get(next.load(Relaxed)) {
                let _ = raw::forward(number, [usize::MAX; 6]);
                next.fetch_add(1, Relaxed);
            }
        }
    };
    while next.load(Relaxed) < numbers.len() && subprocess::run(&try_the_rest, |_| ()).is_ok() {
        fatal.extend(numbers.get(next.fetch_add(1, Relaxed)));
    }
    if !fatal.is_empty() {
        let filter =
            Filter::listing(&fatal, libc::SECCOMP_RET_KILL_PROCESS, libc::SECCOMP_RET_ALLOW);
        filter.record(true).set_active(true);
    }
}

#[cfg(test)]
mod tests {
    use libc::*;

    use super::*;

    /// Random arithmetic on an argument of `getppid`, whose result picks the verdict.
    fn random_filter(rng: &mut fastrand::Rng) -> Vec<Instruction> {
        let mut code = vec![
            instruction(BPF_LD | BPF_ABS, 0, 0),
            instruction(BPF_JMP | BPF_JEQ, SYS_getppid as u32, 1),
            instruction(BPF_RET, SECCOMP_RET_ALLOW, 0),
            instruction(BPF_ST, 3, 0),
        ];
        for _ in 0..12 {
            let operations = [BPF_ADD, BPF_SUB, BPF_MUL, BPF_OR, BPF_AND, BPF_XOR];
            let source = [BPF_K, BPF_X][rng.usize(..2)];
            let (operation, k) = match rng.u8(..8) {
                0 => (BPF_LD | BPF_ABS, 16 + 4 * rng.u32(..12)),
                1 => (BPF_ALU | [BPF_LSH, BPF_RSH, BPF_DIV][rng.usize(..3)], rng.u32(1..9)),
                2 => ([BPF_ST, BPF_STX, BPF_LD | BPF_MEM, BPF_LDX | BPF_MEM][rng.usize(..4)], 3),
                3 => ([BPF_MISC, BPF_MISC | 0x80, BPF_ALU | BPF_NEG][rng.usize(..3)], 0),
                _ => (BPF_ALU | operations[rng.usize(..6)] | source, rng.u32(..)),
            };
            code.push(instruction(operation, k, 0));
        }
        let test = [BPF_JGT, BPF_JGE, BPF_JSET][rng.usize(..3)];
        code.push(instruction(BPF_JMP | test, 1 << rng.u32(24..32), 1));
        code.push(instruction(BPF_RET, SECCOMP_RET_ERRNO | EPERM as u32, 0));
        code.push(instruction(BPF_RET, SECCOMP_RET_ALLOW, 0));
        code
    }

    #[test]
    fn agrees_with_the_kernel_on_random_filters() {
        let compare = |seed| {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut code = random_filter(&mut rng);
            let program = sock_fprog { len: code.len() as u16, filter: code.as_mut_ptr() };
            let args: [usize; 6] = std::array::from_fn(|_| rng.usize(..));
            // SAFETY: the program outlives the call, and binds only this thread.
            let allowed = unsafe {
                raw::forward(SYS_prctl, [PR_SET_NO_NEW_PRIVS as usize, 1]).unwrap();
                let mode = SECCOMP_SET_MODE_FILTER as usize;
                raw::forward(SYS_seccomp, [mode, 0, &raw const program as usize]).unwrap();
                raw::forward(SYS_getppid, args).is_ok()
            };
            assert_eq!(Filter::new(code).allows(SYS_getppid, &args), allowed, "seed {seed}");
            allowed
        };
        let allowed =
            (0..300).filter(|&seed| std::thread::spawn(move || compare(seed)).join().unwrap());
        assert!((50..250).contains(&allowed.count()));
    }

    #[test]
    fn a_malformed_filter_allows_nothing() {
        for seed in 0..2000 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let random = |_| instruction(rng.u32(..256) & !BPF_RET | 1, rng.u32(..40), rng.u8(..4));
            assert!(!Filter::new((0..8).map(random).collect()).allows(0, &[]), "seed {seed}");
        }
    }
}
