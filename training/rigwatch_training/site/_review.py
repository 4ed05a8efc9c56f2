"""Decides whether new models may replace the old ones, and says what to do if they may not."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import geometric_mean

import numpy as np

from rigwatch.alarms.alarm import Alarm
from rigwatch.alarms.wording import amount
from rigwatch.detect.manifest import Channel
from rigwatch.timetext import duration_text, time_text
from rigwatch_training.calibration import suspect_events
from rigwatch_training.card import rough_amount
from rigwatch_training.site.faults import GROWING, KNOCK, OVERLOAD
from rigwatch_training.site.learning import Performance, Retrained
from rigwatch_training.site.lessons import Lesson

# How many times larger the smallest caught fault may get: over all channels, and in any one. Less
# refuses runs that are merely a little rougher, and more lets a wrong verdict blind the stop.
_MOST_DULLER, _MOST_DULLER_IN_ONE = 2.5, 6.0
_MOST_DULLER_IN_ALL_ROUNDS = 4.0
# Times each of those. To ignore a knock is what learning one is for. And an envelope that meets a
# run twice as large as all others also widens its margin, which takes it to four times.
_ROOM = {KNOCK: 4.0, OVERLOAD: 2.0}
# A learnt trip that hides growing faults more than it hides knocks was a new load, and no knock.
# Less would refuse a healthy run that is a little rougher: those have cost up to 1.3.
_MOST_DULLER_BY_A_NEW_LOAD = 1.5
_MOST_LATER_S = 1.0  # a quarter of the time in which a rig can destroy itself
_EVENT_FACTOR = 3.0  # times the threshold that the other data gives; healthy slams reach 2
_STEP_SPREADS, _STEP_RANGES = 6.0, 0.5  # of the spread before a trip, and beyond the healthy range
_STEP_S, _FEWEST_STEP_ROWS = 2.0, 5


@dataclass
class Review:
    objections: list[str] = field(default_factory=list)  # any of them refuses the round
    suspects: list[Lesson] = field(default_factory=list)  # taken for healthy, and like a fault
    has_lasting_step: bool = False  # in one of those, so that dropping its channel is no cure
    can_be_forced: bool = True
    caveats: list[str] = field(default_factory=list)
    dulled: dict[str, float] = field(default_factory=dict)  # as in the index

    def suspect(self, lesson: Lesson, why: str) -> None:
        self.objections.append(f"{lesson.kept.name} looks like a fault: {why}.")
        self.suspects.append(lesson)


def reviewed(
    retrained: Sequence[Retrained],
    lessons: Sequence[Lesson],
    new: Sequence[Lesson],
    dulled: Mapping[str, float],
    growth: float,
) -> Review:
    """Harder waves or commands bring more noise, so models may get duller by their `growth`."""
    review = Review(dulled=dict(dulled))
    stopping = [found for found in retrained if found.can_stop]
    for lesson in (one for one in lessons if one.kept.verdict == "real"):
        _check_fault(review, lesson, retrained)
    healthy = [one for one in new if one.kept.verdict != "real"]
    for lesson in healthy:
        step = next(_lasting_steps(lesson, stopping or retrained, growth), None)
        review.has_lasting_step |= step is not None
        if why := step or odd_event(lesson, [note for found in stopping for note in found.notes]):
            review.suspect(lesson, why)
        elif stopping and (caveat := _unchecked(lesson)):
            review.caveats.append(caveat)
    for found in (found for found in retrained if found.is_blind):
        review.objections.append(f"{found.name} would miss even very large faults.")
        review.can_be_forced = False
    for found in stopping or retrained:
        has_tripped = any(found.before.alarms[one.kept.file] for one in healthy)
        _check_dullness(review, found, growth, has_tripped=has_tripped)
    return review


def first_alarm(lesson: Lesson, sides: Sequence[Performance], action: str = "") -> Alarm | None:
    alarms = [alarm for side in sides for alarm in side.alarms.get(lesson.kept.file, ())]
    alarms = [alarm for alarm in alarms if alarm.action == action or not action]
    return min(alarms, key=lambda alarm: alarm.start_s, default=None)


def times_text(factor: float) -> str:
    return rough_amount(factor, "times")


def _check_fault(review: Review, lesson: Lesson, retrained: Sequence[Retrained]) -> None:
    """It is the site as a whole that must catch it, and stop for it if it did."""
    name, old, new = lesson.kept.name, *zip(*((f.before, f.after) for f in retrained), strict=True)
    stop_before, stop_after = first_alarm(lesson, old, "stop"), first_alarm(lesson, new, "stop")
    is_caught = first_alarm(lesson, new) is not None
    if not is_caught and first_alarm(lesson, old):
        review.objections.append(f"It would no longer catch the real fault in {name}.")
    elif stop_before and not stop_after:
        review.objections.append(f"It would no longer stop the rig for the real fault in {name}.")
    elif not is_caught:
        review.caveats.append(
            f"No detector catches the fault in {name}. If a channel shows it, give the config a "
            "limit on that channel."
        )
    # In a file, the first alarm may have been a false one, which is now cured.
    elif stop_before and stop_after and lesson.kept.trip_s is not None:
        later_s = stop_after.start_s - max(stop_before.start_s, lesson.kept.trip_s)
        if later_s > _MOST_LATER_S:
            review.objections.append(
                f"It would stop the rig {duration_text(later_s)} later for the fault in {name}."
            )


def _check_dullness(review: Review, found: Retrained, growth: float, *, has_tripped: bool) -> None:
    losses, totals = [], {}
    by_fault = {f: factors for f, factors in found.after.factors(found.before).items() if factors}
    means = {fault: geometric_mean(factors.values()) for fault, factors in by_fault.items()}
    for fault, factors in by_fault.items():
        mean, worst = means[fault], max(factors, key=factors.__getitem__)
        key, room = f"{found.name}, {fault.noun}", _ROOM.get(fault, 1.0)
        totals[key] = review.dulled.pop(key, 1.0) * mean / growth
        is_new_load = has_tripped and fault == GROWING and mean > means.get(KNOCK, 1.0)
        most = _MOST_DULLER_BY_A_NEW_LOAD if is_new_load else _MOST_DULLER
        if mean > most * room * growth:
            losses.append((mean, f"a {fault.noun}"))
        elif factors[worst] > _MOST_DULLER_IN_ONE * room * growth:
            losses.append((factors[worst], f"a {fault.noun} in {worst}"))
        elif totals[key] > _MOST_DULLER_IN_ALL_ROUNDS * room:
            losses.append((totals[key], f"after this round and the earlier ones, a {fault.noun}"))
    if not losses:
        review.dulled |= totals
        return
    # If it is forced, later rounds are measured from here.
    factor, what = max(losses)
    review.objections.append(
        f"{found.name} would get much less sensitive: {what} would have to be {times_text(factor)} "
        "as large to be caught."
    )


def _lasting_steps(lesson: Lesson, retrained: Sequence[Retrained], growth: float) -> Iterator[str]:
    trip = first_alarm(lesson, [found.before for found in retrained])
    read = {c.name: c for found in retrained for c in found.before.bundle.manifest.channels}
    for name in trip.evidence.channels if trip else ():
        if trip and name in read and (step := _lasting_step(lesson, read[name], trip, growth)):
            yield step


def odd_event(lesson: Lesson, notes: Sequence[str]) -> str | None:
    """`notes` are those of a training that took the lesson for healthy."""
    if lesson.kept.trip_s is not None:  # someone has seen the event, and judged it harmless
        return None
    for name, when, factor in suspect_events(notes):
        if name == lesson.kept.name and factor > _EVENT_FACTOR:
            return f"near {when} it scores {times_text(factor)} the threshold of the other data"
    return None


def _lasting_step(lesson: Lesson, channel: Channel, trip: Alarm, growth: float) -> str | None:
    """Of a channel that went from a healthy level to one far from all that was learnt."""
    run, low, high = lesson.recording, channel.low, channel.high
    if low is None or high is None or channel.kind != "plain" or channel.name not in run.channels:
        return None
    readings = run.column(channel.name)
    row = int(np.abs(run.times - trip.start_s).argmin())
    count = max(round(_STEP_S * (run.rate_hz or 0.0)), _FEWEST_STEP_ROWS)
    before, after = (
        part[np.isfinite(part)] for part in (readings[:row][-count:], readings[row:][-count:])
    )
    if min(len(before), len(after)) < _FEWEST_STEP_ROWS:
        return None
    was, stays = float(np.median(before)), float(np.median(after))
    # A harder run explains a higher load, but not a lost one.
    room = (high - low) * _STEP_RANGES + (growth - 1) * max(-low, high) * (abs(stays) > abs(was))
    if not low <= was <= high or low - room <= stays <= high + room:
        return None
    if abs(stays - was) <= _STEP_SPREADS * before.std():
        return None
    return (
        f"after {time_text(trip.start_s)}, {channel.name} goes from {amount(was)} to "
        f"{amount(stays, channel.unit)} and stays there, far from all healthy running"
    )


def _unchecked(lesson: Lesson) -> str | None:
    kept = lesson.kept
    if kept.trip_s is None:
        return None
    after_s = max(lesson.recording.times.item(-1) - kept.trip_s, 0.0)
    if kept.run and after_s > _STEP_S:
        return None
    return (
        f"{'The black box ' * bool(kept.black_box)}{kept.name} has only {duration_text(after_s)} "
        "of healthy running after its trip, so the rest of that run could not be checked. It may "
        "trip again later in the run. Make a whole run in shadow mode ('rigwatch arm --shadow'), "
        "mark it good, and learn again."
    )
