//! The table of system calls has no gap, by the word of libc and of the kernel.

use std::collections::{BTreeMap, BTreeSet};
use std::process::Command;

use far_syscalls::{Buffer, Call, Effect, describe};
use far_tests::{Cases, guest, run};

use crate::limited;

/// Each system call that libc's headers know of.
fn numbers() -> BTreeMap<String, i64> {
    let mut preprocess = Command::new("cc");
    preprocess.args(["-dM", "-E", "-include", "sys/syscall.h", "-x", "c", "/dev/null"]);
    let definition = |line: &str| {
        let (name, number) = line.strip_prefix("#define __NR_")?.split_once(' ')?;
        Some((name.to_owned(), number.parse().ok()?))
    };
    run(&mut preprocess).succeeded().stdout.lines().filter_map(definition).collect()
}

#[test]
fn every_system_call_has_a_row() {
    let mut numbers = numbers();
    assert!(numbers.len() > 350, "{numbers:?}");
    numbers.retain(|_, &mut number| describe(number).is_none());
    assert_eq!(numbers, BTreeMap::new());
}

/// objdump reads the file, and a paging process says which of its `syscall`s are still there. A gap
/// is reported under the exported symbol that it follows.
#[test]
fn no_function_of_libc_hands_the_kernel_a_pointer_unseen() {
    let cases = Cases::of("exposed.c");
    let printed = cases.run(limited("--local 4M"), "list_libcs_system_calls").succeeded().stdout;
    let (libc, remaining) = printed.split_once('\n').unwrap();
    let remaining = BTreeSet::from_iter(remaining.lines());
    let listing = run(Command::new("objdump").args(["-d", "--no-show-raw-insn", libc])).succeeded();

    let (mut symbol, mut previous) = ("", "");
    let (mut diverted, mut gaps) = (BTreeSet::new(), Vec::new());
    for line in listing.stdout.lines() {
        if let Some((_, name)) = line.strip_suffix(">:").and_then(|line| line.split_once('<')) {
            symbol = name.split('@').next().unwrap();
        }
        let Some((address, instruction)) = line.trim().split_once(":\t") else { continue };
        if instruction.trim() == "syscall" {
            let constant = previous.split_once("$0x").and_then(|(_, rest)| rest.split_once(','));
            let number = constant.filter(|(_, register)| ["%eax", "%rax"].contains(register));
            let call =
                number.and_then(|(number, _)| describe(i64::from_str_radix(number, 16).ok()?));
            if !remaining.contains(address) {
                diverted.insert(symbol);
            } else if !call.is_some_and(|call| call.is_harmless()) {
                gaps.push(format!("{symbol} at {address}"));
            }
        }
        previous = instruction.trim();
    }
    assert_eq!(gaps, [""; 0]);
    assert!(diverted.len() > 200 && diverted.contains("recvmmsg"), "{diverted:?}");
}

fn covers(call: &Call, argument: u8) -> bool {
    let is_mask =
        matches!(call.effect, Effect::Masks(at) | Effect::MasksIndirectly(at) if at == argument);
    // The timeout and the second word.
    let is_futexs = call.buffers() == [Buffer::Futex(0)] && [3, 4].contains(&argument);
    is_mask || is_futexs || call.buffers().iter().any(|buffer| buffer.argument() == argument)
}

/// The kernel declares each call's arguments for its tracer.
#[test]
fn every_pointer_that_the_kernel_declares_is_in_its_row() {
    const UNTOUCHED: [&str; 6] =
        ["clone", "clone3", "shmat", "shmdt", "lookup_dcookie", "kexec_load"];
    let script = "mount -t tracefs none /sys/kernel/tracing; cd /sys/kernel/tracing/events/syscalls
                  cat sys_enter_*/format | grep -E '^name|field' | grep -v 'common_\\|__syscall_nr'";
    let (declarations, numbers) = (guest(script).succeeded().stdout, numbers());
    let (mut pointers, mut gaps) = (0, Vec::new());
    for declaration in declarations.split("name: sys_enter_").skip(1) {
        let (name, fields) = declaration.split_once('\n').unwrap();
        let known = match name {
            "sendfile64" => "sendfile",
            "umount" => "umount2",
            _ if numbers.contains_key(name) => name,
            _ => name.trim_start_matches("new"),
        };
        let call = describe(*numbers.get(known).unwrap_or_else(|| panic!("no {name}"))).unwrap();
        let is_pointer = |field: &&str| field.contains('*') || field.contains("cap_user_");
        for (field, argument) in fields.lines().zip(0..).filter(|(field, _)| is_pointer(field)) {
            pointers += 1;
            gaps.extend(
                (!covers(&call, argument) && !UNTOUCHED.contains(&name))
                    .then(|| format!("{name}: {field}")),
            );
        }
    }
    assert!(pointers > 300 && gaps.is_empty(), "of {pointers} pointers: {gaps:#?}");
}
