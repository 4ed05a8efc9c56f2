"""Reruns studies, and rewrites their sections of docs/evidence/quality.md."""

import argparse
import re
import textwrap
from dataclasses import replace
from importlib import import_module
from pathlib import Path

STUDIES = (
    "real_faults",
    "site",
    "campaign",
    "flume",
    "rise",
    "generator",
    "grid_loss",
    "skab",
    "bad_states",
    "rig",
    "tower",
    "bearing",
    "air_turbine",
    "wind_farm",
    "logbook",
    "nab",
    "converter",
    "mooring",
    "mooring_paper",
)
PAGE = Path(__file__).parents[2] / "docs" / "evidence" / "quality.md"


def rewrite_section(page, study, tables):
    wrapped = [
        replace(table, method=textwrap.fill(table.method, 100, break_on_hyphens=False))
        for table in tables
    ]
    body = "\n".join(table.as_markdown() for table in wrapped)
    section = f"<!-- {study} -->\n{body}<!-- end {study} -->\n"
    print(section, flush=True)
    text = page.read_text(encoding="utf-8") if page.exists() else ""
    pattern = rf"<!-- {study} -->\n.*?<!-- end {study} -->\n"
    text, found = re.subn(pattern, lambda _: section, text, flags=re.DOTALL)
    page.write_text(text if found else f"{text}\n{section}", encoding="utf-8")


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.quality", description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(STUDIES))
    parser.add_argument("--seeds", type=int, default=3, help="how many")
    parser.add_argument("--page", type=Path, default=PAGE)
    arguments = parser.parse_args()
    for study in set(arguments.studies) - set(STUDIES):
        parser.error(f"there is no study '{study}'; choose from {', '.join(STUDIES)}")
    for study in arguments.studies or STUDIES:
        tables = import_module(f"benchmarks.quality.{study}").measure(range(arguments.seeds))
        rewrite_section(arguments.page, study, tables)


if __name__ == "__main__":
    main()
