"""Times everyday tools on a mounted file system."""

import os
import statistics
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

from systems import System

PYTHON = "/usr/bin/python3"
IMPORTS = "asyncio,json,decimal,argparse,logging,email.mime.text,http.client,unittest,xml.dom.minidom"
THINK_TIME_S = 2  # between a cold run and its warm repeats
WARM_RUNS = 3


def timed(command: str, cwd: Path) -> float:
    start = time.perf_counter()
    # With a time-out of its own, `subprocess` would poll, and blur the short runs.
    shell = ["timeout", "600", "bash", "-eo", "pipefail", "-c", command]
    subprocess.run(shell, cwd=cwd, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start


def prepare(scratch: Path) -> None:
    """Makes the inputs: Python's standard library as an archive, and a large file."""
    stdlib = Path(subprocess.check_output([PYTHON, "-c", "import os; print(os.__file__, end='')"], text=True)).parent
    # Links are stored as copies: sshfs cannot set a link's times.
    timed(f"tar chf lib.tar --hard-dereference -C {stdlib.parents[1]} lib/{stdlib.name}", scratch)
    timed("head -c 512M /dev/urandom > big; sync", scratch)


def stale_answers(a: Path, b: Path) -> int:
    """Of five changes made on A, how many B misses right afterwards."""
    (a / "s").mkdir()
    for name in ("grow", "gone", "mode"):
        (a / "s" / name).write_text("1")
    time.sleep(THINK_TIME_S)
    a, b = a / "s", b / "s"
    cases: list[tuple[Callable[[], object], Callable[[], object]]] = [
        (lambda: (b / "new").exists(), lambda: (a / "new").touch()),
        (lambda: (b / "grow").stat().st_size, lambda: (a / "grow").write_text("123")),
        (lambda: (b / "gone").exists(), lambda: (a / "gone").unlink()),
        (lambda: (b / "mode").stat().st_mode, lambda: (a / "mode").chmod(0o600)),
        (lambda: sorted(os.listdir(b)), lambda: (a / "more").mkdir()),
    ]
    stale = 0
    for look, change in cases:
        before = look()
        change()
        stale += look() == before
    return stale


def git(system: System) -> str:
    return f"git -c safe.directory='*' --git-dir={system.home}/git --work-tree=lib"


def fill(system: System, scratch: Path) -> dict[str, float]:
    with system.mounted() as at:
        seconds = {"untar": timed(f"tar xf {scratch}/lib.tar", at)}
        os.sync()
        seconds["write 512 MiB"] = timed(f"dd if={scratch}/big of=big bs=1M conv=fsync status=none", at)
        for step in ("init -q", "config core.checkStat minimal", "config core.trustctime false", "add -f :/"):
            timed(f"{git(system)} {step}", at)
        timed(f"{git(system)} -c user.name=x -c user.email=x@localhost commit -qm x", at)
    os.sync()
    return seconds


def read(system: System) -> dict[str, float]:
    commands = {
        "find -ls": "find lib -ls",
        "read every file": "tar c lib | cat",
        "Python imports": f'PYTHONHOME="$PWD" {PYTHON} -B -S -c "import {IMPORTS}"',
        "git status": f"{git(system)} status --short",
    }
    seconds = {}
    for name, command in commands.items():
        with system.mounted() as at:
            seconds[f"{name}, cold"] = timed(command, at)
            time.sleep(THINK_TIME_S)
            seconds[f"{name}, warm"] = statistics.median(timed(command, at) for _ in range(WARM_RUNS))
    with system.mounted() as at:
        seconds["read 512 MiB, cold"] = timed("dd if=big of=/dev/null bs=1M status=none", at)
    return seconds


def race(system: System, scratch: Path) -> dict[str, float]:
    seconds = fill(system, scratch) | read(system)
    with system.mounted() as at:
        timed(f"cmp big {scratch}/big; tar df {scratch}/lib.tar", at)
    with system.mounted() as a, system.mounted() as b:
        seconds["rm -r"] = timed("rm -r lib", a)
        seconds["stale answers of 5"] = stale_answers(a, b)
    return seconds
