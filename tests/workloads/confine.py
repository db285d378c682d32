"""Runs a command under a container runtime's seccomp profile: confine.py PROFILE COMMAND..."""
import errno
import importlib
import json
import os
import sys

# It has no type stubs.
seccomp = importlib.import_module("seccomp")
UNKNOWN = -1


def action(name: str, error: int) -> object:
    return {"SCMP_ACT_ALLOW": seccomp.ALLOW, "SCMP_ACT_ERRNO": seccomp.ERRNO(error)}[name]


def main() -> None:
    with open(sys.argv[1]) as file:
        profile = json.load(file)
    rules = seccomp.SyscallFilter(action(profile["defaultAction"], errno.EPERM))
    for rule in profile["syscalls"]:
        tests = [
            seccomp.Arg(it["index"], getattr(seccomp, it["op"].removeprefix("SCMP_CMP_")), it["value"], it.get("valueTwo", 0))
            for it in rule.get("args", [])
        ]
        for name in rule["names"]:
            # As runtimes do with calls that are newer than their libseccomp.
            if seccomp.resolve_syscall(seccomp.Arch.NATIVE, name) != UNKNOWN:
                rules.add_rule(action(rule["action"], rule.get("errnoRet", errno.EPERM)), name, *tests)
    rules.load()
    os.execvp(sys.argv[2], sys.argv[2:])


main()
