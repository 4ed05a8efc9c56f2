"""Events as lines of the log."""

import logging

from rigwatch.alarms.event import Event
from rigwatch.alarms.wording import words_of
from rigwatch.timetext import time_text

log = logging.getLogger("rigwatch.events")

_LEVELS = {"stop": logging.CRITICAL, "alarm": logging.WARNING}


def log_event(event: Event) -> None:
    alarm, level, facts = event.alarm, logging.INFO, []
    if event.kind == "raised" and alarm:
        what = f"{alarm.action.upper()} from {alarm.detector} at {time_text(alarm.start_s)}"
        sentence = " ".join(filter(None, words_of(alarm)))
        details = alarm.evidence.details_text if "problem" not in alarm.evidence.details else ""
        facts = [sentence, ", ".join(alarm.evidence.channels), details]
        if not event.is_muted:
            level = _LEVELS.get(alarm.action, logging.INFO)
    else:
        what = f"{event.point} {event.kind}".strip() + (f" by {event.by}" if event.by else "")
        if event.verdict:
            facts = [event.verdict[1]]
        elif event.kind == "cleared" and alarm and alarm.marks_onset:
            facts = ["the change is over, but its cause may remain"]
        if event.status is None and event.kind not in (
            "started",
            "reloaded",
            "shut-down",
            "marked",
            "run-marked",
            "setup-changed",
            "replaced",
        ):
            level = logging.WARNING
    what += " (muted)" if event.is_muted else ""
    line = "; ".join(filter(None, [f"{event.stream}: {what}", *facts, event.note]))
    # A name or a note must not pass for another line.
    log.log(level, "%s", "".join(c if c.isprintable() else " " for c in line))
