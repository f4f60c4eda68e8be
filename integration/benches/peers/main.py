"""Runs sections of the benchmarks, and rewrites their tables in docs/performance.md."""

import argparse
import contextlib
import json
import os
import re
import subprocess
from collections.abc import Iterator

import chart
from measure import SECTIONS
from systems import ROOT
from tables import TABLES

PAGE = ROOT / "docs/performance.md"
RESULTS = ROOT / "target/bench"


@contextlib.contextmanager
def cores_awake() -> Iterator[None]:
    """Keeps each core from halting, with a loop that gives way to any other process.

    A virtual core that halts can take milliseconds to come back, which would swamp every figure.
    """
    loop = f"while [ -e /proc/{os.getpid()} ]; do i=0; while [ $((i += 1)) -lt 100000 ]; do :; done; done"
    with contextlib.ExitStack() as loops:
        for core in os.sched_getaffinity(0):
            process = subprocess.Popen(["chrt", "--idle", "0", "taskset", "-c", str(core), "sh", "-c", loop])
            loops.callback(process.wait)
            loops.callback(process.kill)
        yield


def publish(section: str) -> None:
    """Replaces what stands between the section's two markers."""
    figures = json.loads((RESULTS / f"{section}.json").read_text())
    table = TABLES[section](figures)
    print(table, flush=True)
    between = re.compile(f"(?<=<!-- {section} -->\n).*?(?=<!-- end -->)", re.DOTALL)
    PAGE.write_text(between.sub(lambda _: table, PAGE.read_text(), count=1))
    if section == "mounts":
        PAGE.with_suffix(".svg").write_text(chart.draw(figures))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; the default is all")
    parser.add_argument("--redraw", action="store_true", help="use the figures of the last run")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"there is no section {', '.join(sorted(unknown))}")
    RESULTS.mkdir(parents=True, exist_ok=True)
    for section in arguments.sections or SECTIONS:
        if not arguments.redraw:
            with cores_awake():
                (RESULTS / f"{section}.json").write_text(json.dumps(SECTIONS[section](), indent=1))
        publish(section)


if __name__ == "__main__":
    main()
