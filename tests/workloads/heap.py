"""Uses a lot of memory in one of three ways, and prints a digest."""

import hashlib
import multiprocessing
import subprocess
import sys
import tempfile

TABLE: dict[int, str] = {}


def fill(count: int) -> None:
    TABLE.update((i, f"{i * 7919:060d}") for i in range(count))


def digest_part(part: range) -> str:
    return hashlib.sha256("".join(TABLE[i] for i in part).encode()).hexdigest()


def dictionary() -> object:
    fill(1_000_000)
    with tempfile.TemporaryFile("w+") as file:
        file.writelines(TABLE.values())
        file.seek(0)
        digest = subprocess.check_output(["sha256sum"], stdin=file)
    return digest, digest_part(range(0, len(TABLE), 3))


def forked() -> object:
    fill(600_000)
    with multiprocessing.get_context("fork").Pool(3) as pool:
        return pool.map(digest_part, [range(i, i + 100_000) for i in range(0, len(TABLE), 100_000)])


def arrays() -> object:
    import numpy

    values = numpy.random.default_rng(1).integers(0, 1 << 40, 8 << 20)
    return hashlib.sha256((numpy.sort(values) + values[::-1]).cumsum().data).hexdigest()


print({"dict": dictionary, "fork": forked, "numpy": arrays}[sys.argv[1]]())
