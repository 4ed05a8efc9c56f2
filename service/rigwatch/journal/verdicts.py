"""The alarms that operators have marked false or real, as the journal tells of them."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rigwatch.alarms.event import Verdict
from rigwatch.journal.database import Query, read_events


@dataclass(frozen=True)
class Marked:
    verdict: Verdict
    raised: dict[str, Any]  # the event
    black_box: str | None
    stopped_the_rig: bool


def marked_alarms(path: Path, is_wanted: Callable[[str], bool]) -> list[Marked]:
    """Each with its latest verdict, of the streams that are wanted.

    A run's clock can give an id again, so a verdict is on the last alarm that had its id.
    """
    found: dict[int, Marked] = {}
    for mark in list(read_events(path, Query(state="marked"), oldest_first=True)):
        raised = latest_event(path, mark["stream"], "raised", mark["id"], mark["seq"])
        if raised is None or not is_wanted(mark["stream"]):
            continue
        later = Query(
            mark["stream"], since_s=raised["at"], before_seq=mark["seq"], alarm=mark["id"]
        )
        events = [
            e for e in read_events(path, later, oldest_first=True) if e["seq"] >= raised["seq"]
        ]
        box = next((event["black_box"] for event in events if event["black_box"]), None)
        stopped = any(event["state"] == "stopped" for event in events)
        found[raised["seq"]] = Marked(mark["verdict"], raised, box, stopped)
    return list(found.values())


def event_to_mark(path: Path, stream: str, alarm: str) -> dict[str, Any] | None:
    """A point stands for its latest alarm, or for its stop if that was still latched then."""
    raised = latest_event(path, stream, "raised", alarm)
    if raised is None or raised["point"] != alarm:
        return raised
    stop = latest_event(path, stream, "stopped", alarm, raised["seq"])
    reset = latest_event(path, stream, "reset", None, raised["seq"])
    return stop if stop and stop["seq"] > (reset["seq"] if reset else 0) else raised


def real_alarm_ids(path: Path, stream: str, since_s: float) -> set[str]:
    """Those whose latest verdict since then is that they were right."""
    marks = read_events(path, Query(stream, since_s, state="marked"), oldest_first=True)
    verdicts = {mark["id"]: mark["verdict"] for mark in marks}
    return {identity for identity, verdict in verdicts.items() if verdict == "real"}


def latest_event(
    path: Path, stream: str, state: str, alarm: str | None, before_seq: int | None = None
) -> dict[str, Any] | None:
    """`alarm` is a point, an id, or the start of one."""
    query = Query(stream, before_seq=before_seq, limit=1, state=state, alarm=alarm)
    return next(iter(list(read_events(path, query, oldest_first=False))), None)
