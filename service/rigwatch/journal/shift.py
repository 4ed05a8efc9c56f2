"""Sums up a period of the journal: its stops, and the alarm figures of ISA-18.2."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from rigwatch.journal._runs import Run
from rigwatch.journal.protection import Stretch
from rigwatch.timetext import DAY_S

Message: TypeAlias = dict[str, Any]

FLOOD_S, FLOOD_COUNT = 600.0, 10  # so many in ten minutes begin a flood
_FLOOD_END_COUNT = 5  # and it lasts until there are fewer than this
_CHATTER_S, _CHATTER_COUNT = 60.0, 3


@dataclass
class Occurrence:
    """An alarm or a stop, and what became of it."""

    event: Message
    ended: Message | None = None  # its clearing, or the stop's reset
    acknowledged_s: float | None = None
    marked: Message | None = None
    latest: Message | None = None  # its alarm's last word, which tells of the peak

    @property
    def name(self) -> str:
        return f"{self.event['stream']}: {self.event['point']}"

    @property
    def at_s(self) -> float:
        return float(self.event["at"])


@dataclass
class Shift:
    since_s: float
    until_s: float
    alarms: list[Occurrence] = field(default_factory=list)  # annunciated within it
    stops: list[Occurrence] = field(default_factory=list)  # and would-be stops
    standing: list[tuple[Occurrence, float]] = field(default_factory=list)  # with its age, s
    seconds: dict[str, dict[str, float]] = field(default_factory=dict)  # by stream and state
    runs: list[Run] = field(default_factory=list)  # that overlap it

    @property
    def length_s(self) -> float:
        return self.until_s - self.since_s

    @property
    def running_s(self) -> float:
        """Or its whole length, if the journal is of a release that did not record that."""
        return max((sum(own.values()) for own in self.seconds.values()), default=0) or self.length_s

    @property
    def alarms_an_hour(self) -> float:
        return 3600 * len(self.alarms) / max(self.running_s, 1.0)

    @property
    def most_in_ten_minutes(self) -> int:
        return _most_within(self.alarms, FLOOD_S)

    @property
    def flood_share(self) -> float:
        times = sorted(alarm.at_s for alarm in self.alarms)
        flooded_s, began_s, ended_s = 0.0, None, self.since_s
        # The count of the last ten minutes changes as each alarm comes, and as it drops out.
        for at_s in sorted([*times, *(time_s + FLOOD_S for time_s in times)]):
            first = bisect_right(times, at_s, key=lambda time_s: time_s + FLOOD_S)
            count = bisect_right(times, at_s) - first
            if began_s is None and count >= FLOOD_COUNT:
                began_s = max(times[first], ended_s)
            elif began_s is not None and count < _FLOOD_END_COUNT:
                ended_s = min(at_s, self.until_s)
                flooded_s, began_s = flooded_s + ended_s - began_s, None
        return min(flooded_s / max(self.running_s, 1.0), 1.0)

    def by_name(self) -> list[list[Occurrence]]:
        """The most frequent first."""
        groups = defaultdict(list)
        for alarm in self.alarms:
            groups[alarm.name].append(alarm)
        return sorted(groups.values(), key=len, reverse=True)

    def chattering(self) -> dict[str, int]:
        counts = {own[0].name: _most_within(own, _CHATTER_S) for own in self.by_name()}
        return {name: count for name, count in counts.items() if count >= _CHATTER_COUNT}


def _most_within(alarms: Sequence[Occurrence], span_s: float) -> int:
    times = sorted(alarm.at_s for alarm in alarms)
    return max((bisect_right(times, at_s + span_s) - n for n, at_s in enumerate(times)), default=0)


def summed_up(
    events: Iterable[Message],
    stretches: Iterable[Stretch],
    since_s: float,
    until_s: float,
    runs: Iterable[Run] = (),
) -> Shift:
    """`events` are the whole journal, oldest first: an alarm may stand from before the period,
    and its verdict may come after it."""
    shift = Shift(since_s, until_s)
    shift.runs = [run for run in runs if run.started_at <= until_s and run.updated_at >= since_s]
    active: dict[tuple[str, str], Occurrence] = {}  # the latest of each point
    latched: dict[str, Occurrence] = {}
    by_id: dict[tuple[str, str], list[Occurrence]] = {}
    raised: list[Occurrence] = []
    for event in events:
        stream, state, found = event["stream"], event["state"], Occurrence(event)
        latest, key = active.get((stream, event["point"])), (stream, event.get("id", ""))
        if state == "raised":
            by_id[key] = [found]
            active[stream, event["point"]] = found
            # A silence that is expected is shown as a notice too.
            is_expected = (event["point"], event.get("priority")) == ("stale", "low")
            if not (event["muted"] or event["action"] == "notice" or is_expected):
                raised.append(found)
        elif state in ("stopped", "would-stop"):
            by_id.setdefault(key, []).append(found)
            latched |= {stream: found} if state == "stopped" else {}
            shift.stops += [found] * (since_s <= found.at_s <= until_s)
        elif state == "reset" and stream in latched:
            latched.pop(stream).ended = event
        elif state == "marked":
            for one in by_id.get(key, ()):
                one.marked = event
        elif latest and state == "cleared":
            latest.ended = latest.ended or event
            for one in by_id.get(key, ()):
                one.latest = event
        elif latest and state == "acknowledged":
            latest.acknowledged_s = latest.acknowledged_s or event["at"]
    for alarm in (alarm for alarm in raised if alarm.at_s <= until_s):
        ended_s = alarm.ended["at"] if alarm.ended else float("inf")
        age_s = min(ended_s, until_s) - alarm.at_s
        shift.alarms += [alarm] * (alarm.at_s >= since_s)
        if ended_s > until_s or (ended_s > since_s and age_s > DAY_S):
            shift.standing.append((alarm, age_s))
    for stretch in stretches:
        overlap_s = min(stretch.until_s, until_s) - max(stretch.since_s, since_s)
        if overlap_s > 0:
            own = shift.seconds.setdefault(stretch.stream, defaultdict(float))
            own[stretch.state] += stretch.seconds * overlap_s / (stretch.until_s - stretch.since_s)
    return shift
