"""Runs a module of CPython's test suite, and appends each test's result to a file.

usage: cpython_results.py MODULE FILE
"""
import ctypes
import mmap
import os
import socket
import sys
import unittest


class Result(unittest.TextTestResult):
    def __init__(self, *arguments: object, **options: object) -> None:
        super().__init__(*arguments, **options)  # type: ignore[arg-type]
        self.started: list[str] = []

    def startTest(self, test: unittest.TestCase) -> None:
        self.started.append(test.id())
        super().startTest(test)


def is_mostly_absent(ballast: mmap.mmap) -> bool:
    flags = ctypes.create_string_buffer(len(ballast) // mmap.PAGESIZE)
    ctypes.CDLL(None).mincore(ctypes.byref(ctypes.c_char.from_buffer(ballast)), ctypes.c_size_t(len(ballast)), flags)
    return sum(flag & 1 for flag in flags.raw) < len(flags) / 2


def main() -> None:
    module, path = sys.argv[1:]
    # It fills the budget, so that the tests run while pages leave and come back.
    ballast = mmap.mmap(-1, 16 << 20, mmap.MAP_PRIVATE)
    ballast.write(b"x" * len(ballast))
    assert is_mostly_absent(ballast) == ("EXPECT_PAGED" in os.environ)

    # A network namespace does not confine VSOCK. Without this, its tests skip themselves.
    del socket.IOCTL_VM_SOCKETS_GET_LOCAL_CID
    suite = unittest.defaultTestLoader.loadTestsFromName(f"test.{module}")
    result = unittest.TextTestRunner(resultclass=Result, verbosity=2).run(suite)
    assert isinstance(result, Result) and result.started and ballast[:].count(b"x") == len(ballast)
    verdicts = dict.fromkeys(result.started, "passed")
    verdicts |= {test.id(): "skipped" for test, _ in result.skipped}
    verdicts |= {test.id(): "failed" for test, _ in result.failures + result.errors}
    with open(path, "a") as file:
        file.writelines(f"{name} {verdict}\n" for name, verdict in verdicts.items())


if __name__ == "__main__":
    main()
