"""Runs sections of the benchmarks, and rewrites their tables in docs/performance.md."""

import argparse
import json
import re

import chart
from measure import SECTIONS
from systems import ROOT
from tables import TABLES

PAGE = ROOT / "docs/performance.md"
RESULTS = ROOT / "target/bench"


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
            (RESULTS / f"{section}.json").write_text(json.dumps(SECTIONS[section](), indent=1))
        publish(section)


if __name__ == "__main__":
    main()
