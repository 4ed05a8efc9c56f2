"""The record of a test run, and the words in which the page, the terminal and reports show it."""

from typing import Any, Literal, TypeAlias

from pydantic import BaseModel

from rigwatch._experience import DEFAULT_SETUP
from rigwatch.alarms.wording import amount
from rigwatch.journal.protection import PROTECTED, SHADOW, WATCHED
from rigwatch.safety.rules import REFUSALS
from rigwatch.timetext import duration_text, share_text

RunVerdict: TypeAlias = Literal["good", "faulty"]
STARTING = "starting"  # until the run's first permit
HEADER = ("Length", "Highest score", "Highest loads", "Stops", "Protected", "Marked")
_NO_GAP = (PROTECTED, STARTING, "idle", "stopped", "stop-cause-active")
_LEAST_GAP_S, _MOST_LOADS_SHOWN = 0.15, 6


class RunStop(BaseModel):
    id: str
    detector: str
    time: float  # on the samples' clock
    is_held_back: bool  # by shadow mode


class Load(BaseModel):
    low: float
    high: float
    unit: str = ""


class Run(BaseModel):
    format_version: Literal[1] = 1
    number: int
    stream: str
    name: str = ""  # as the feed gave it
    setup: str = DEFAULT_SETUP
    started_at: float  # epoch time
    updated_at: float
    length_s: float = 0.0  # on the samples' clock
    ended_by: str | None = None  # None while it is under way
    can_stop: bool = False
    is_shadow: bool = False  # at its start
    scores: dict[str, float] = {}  # the highest of each detector that scored
    loads: dict[str, Load] = {}
    stops: list[RunStop] = []
    seconds: dict[str, float] = {}  # by the states of journal/protection.py, and STARTING
    notes: list[str] = []
    file: str | None = None  # its samples, if they were kept; they may have made room since
    verdict: RunVerdict | None = None

    @property
    def label(self) -> str:
        return f"{self.number} ({self.name})" if self.name else str(self.number)

    @property
    def was_judged(self) -> bool:
        """Whether it shows anything of how quiet its models are."""
        return bool(self.scores) and self.ended_by is not None and self.verdict != "faulty"

    @property
    def protection_text(self) -> str:
        protected_s = self.seconds.get(PROTECTED, 0.0)
        gaps = {state: s for state, s in self.seconds.items() if state not in _NO_GAP}
        if not self.can_stop or WATCHED in gaps:
            return "No: nothing could stop it"
        if not protected_s and (self.is_shadow or SHADOW in gaps):
            return "No: in shadow"
        worst = max(gaps, key=gaps.__getitem__, default="")
        why = "in shadow" if worst == SHADOW else worst.replace("-", " ")
        if not protected_s:
            is_stopped = self.stops or "stopped" in self.seconds
            return f"No: {why}" if why else "Stopped throughout" if is_stopped else "No: too short"
        if (gap_s := sum(gaps.values())) < _LEAST_GAP_S:
            return "Yes"
        share = share_text(int(100 * protected_s / (protected_s + gap_s)) / 100)
        return f"For {share} of it" + f" ({why})" * (worst in REFUSALS or worst == SHADOW)

    def cells(self) -> list[str]:
        """Under HEADER."""
        worst = max(self.scores, key=self.scores.__getitem__, default=None)
        loads = [
            f"{name} {amount(max(load.low, load.high, key=abs), load.unit)}"
            for name, load in [*self.loads.items()][:_MOST_LOADS_SHOWN]
        ]
        score = self.scores[worst] if worst else 0.0  # which must not round up to the threshold
        return [
            duration_text(self.length_s) + ", under way" * (self.ended_by is None),
            f"{score if score >= 1 else min(score, 0.99):.2f} ({worst})" if worst else "Not scored",
            ", ".join(loads),
            self._stops_text(),
            self.protection_text,
            self.verdict or "",
        ]

    def as_message(self) -> dict[str, Any]:
        return self.model_dump() | {"cells": dict(zip(HEADER, self.cells(), strict=True))}

    def _stops_text(self) -> str:
        if not self.stops:
            return "None"
        real = [stop for stop in self.stops if not stop.is_held_back]
        first, count = (real or self.stops)[0], len(real or self.stops)
        text = f"{'Stopped' if real else 'Would have stopped'} by {first.detector}"
        return text + f", {count} times in all" * (count > 1)
