"""What a study reports, and where it finds the public recordings."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from rigwatch_training.card import table


@dataclass(frozen=True)
class Table:
    title: str  # says "simulated" if the data is
    method: str  # a short paragraph: the data, the split, and what is counted
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def as_markdown(self):
        return f"## {self.title}\n\n{self.method}\n\n{table(self.header, self.rows)}\n"


def dataset(relative_path):
    path = Path(os.environ.get("RIGWATCH_DATASETS", "")) / relative_path
    if not path.exists():
        raise SystemExit(
            f"This needs {relative_path} under RIGWATCH_DATASETS; see docs/evidence/datasets.md."
        )
    return path


def over_seeds(values, form, absent="-"):
    """One figure if the seeds agree, else their lowest and highest. None is written as `absent`."""
    values = list(values)
    known = [value for value in values if value is not None]
    texts = [format(pick(known), form) for pick in (min, max) if known]
    return " to ".join(dict.fromkeys(texts)) + (" or " * bool(known) + absent) * (None in values)
