"""Reruns studies of speed, and rewrites their sections of docs/evidence/speed.md.

It needs Linux.
"""

import argparse
import re
import tempfile
from importlib import import_module
from pathlib import Path

from benchmarks.quality.__main__ import rewrite_section
from benchmarks.speed.stage import Stage, machine
from rigwatch.serve._kernels import load_kernels

STUDIES = (
    "latency",
    "ends",
    "throughput",
    "streams",
    "footprint",
    "overload",
    "cluster",
    "reading",
    "library",
)
PAGE = Path(__file__).parents[2] / "docs" / "evidence" / "speed.md"


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    known = (*STUDIES, "soak")
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(known))
    parser.add_argument("--quick", action="store_true", help="short trials; leaves the page alone")
    parser.add_argument("--minutes", type=float, default=30.0, help="of the soak")
    parser.add_argument("--page", type=Path, default=PAGE)
    arguments = parser.parse_args()
    for study in set(arguments.studies) - set(known):
        parser.error(f"there is no study '{study}'; choose from {', '.join(known)}")
    load_kernels()
    failures = []
    for study in arguments.studies or STUDIES:
        with (
            tempfile.TemporaryDirectory() as folder,
            Stage(Path(folder), arguments.quick, 60 * arguments.minutes) as stage,
        ):
            tables = import_module(f"benchmarks.speed.{study}").measure(stage)
            page = Path(folder) / "page" if stage.quick else arguments.page
            rewrite_section(page, study, tables)
            text = re.sub(r"Measured on .*", f"Measured on {machine()}.", page.read_text("utf-8"))
            page.write_text(text, "utf-8")
            failures += stage.failures
    if failures:
        raise SystemExit("\n".join(failures))


if __name__ == "__main__":
    main()
