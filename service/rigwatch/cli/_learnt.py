"""What `rigwatch learn` shows of a round."""

import shlex
from collections.abc import Iterator, Sequence

from rigwatch.alarms.alarm import Alarm
from rigwatch.cli.console import out, show_notes, show_table
from rigwatch.timetext import time_text
from rigwatch_training.calibration import suspect_recordings
from rigwatch_training.site._review import Review, times_text
from rigwatch_training.site.learning import Performance, Retrained
from rigwatch_training.site.lessons import Lesson
from rigwatch_training.site.wording import size_text

_SAME_SENSITIVITY = 1.1
_LABELS = {
    "false": "False trips that still alarm",
    "healthy": "New healthy runs that alarm",
    "real": "Real faults caught",
}


def show_detector(found: Retrained, lessons: Sequence[Lesson], review: Review) -> None:
    before, after = found.before, found.after
    told = {one.kept.name for one in lessons if one.kept.black_box or one in review.suspects}
    odd = [name for name in suspect_recordings(found.notes) if name not in told]
    show_notes(
        f"{name} holds an unusual event, which makes {found.name} less sensitive." for name in odd
    )
    out.print(f"\n{found.name}", style="bold")
    if before is after:
        show_table(("", "New"), [*_rows([after], lessons)])
        return
    show_table(("", "Before", "After"), [*_rows([before, after], lessons)])
    factor, fault = after.dullness(before)
    if factor > _SAME_SENSITIVITY:
        out.print(
            f"Sensitivity lost: a {fault.noun} must be {times_text(factor)} as large to be caught."
        )
    else:
        out.print("No sensitivity was lost, within 10%.")
    if found.better_without and not review.has_lasting_step:
        channels, other = found.better_without
        names = ",".join(channels)
        out.print(
            f"Dropping {names} would work better, since the false alarms come from there. A fault "
            f"in the other channels would then have to be {times_text(other.dullness(before)[0])} "
            "as large as before to be caught. If the sensor is at fault and the rig can do without "
            f"it, learn with --drop {shlex.quote(names)}.",
            style="yellow",
        )


def ways_out(
    review: Review, new: Sequence[Lesson], config: str, *, is_first: bool
) -> Iterator[str]:
    """What to do in the place of a round that is refused."""
    doubted = [one.kept for one in review.suspects or new if one.kept.verdict != "real"]
    if any(kept.black_box for kept in doubted):
        yield "If the trip was right, correct its verdict: 'rigwatch ack ALARM --verdict real'."
    if any(kept.run for kept in doubted):
        yield "If a run held a fault, correct its mark: 'rigwatch mark RUN faulty'."
    if any(not (kept.run or kept.black_box) for kept in doubted):
        yield "If a file holds a fault, give it with --faults, or cut the fault out with --exclude."
    if doubted and not is_first:
        yield (
            "If the rig was changed, make it a set-up of its own, which leaves these models "
            f"alone: mark a few of its runs good, and run 'rigwatch learn {config} --setup NAME'."
        )
    if review.can_be_forced:
        yield "If you accept the loss, learn again with --force."


def _rows(sides: Sequence[Performance], lessons: Sequence[Lesson]) -> Iterator[tuple[str, ...]]:
    judged = [one.kept for one in lessons if one.kept.file in sides[-1].alarms]
    for verdict, label in _LABELS.items():
        if files := [kept.file for kept in judged if kept.verdict == verdict]:
            counts = (sum(bool(side.alarms[file]) for file in files) for side in sides)
            yield label, *(f"{count} of {len(files)}" for count in counts)
    for kept in (kept for kept in judged if kept.verdict == "real"):
        yield f"  {kept.name}", *(_start(side.alarms[kept.file]) for side in sides)
    for fault, sizes in sides[0].smallest.items():
        for name in sizes:
            cells = (
                size_text(side.sizing, name, side.smallest[fault][name])
                if name in side.smallest[fault]
                else "not read"
                for side in sides
            )
            yield f"Smallest {fault.noun} in {name}", *cells


def _start(alarms: Sequence[Alarm]) -> str:
    return f"at {time_text(alarms[0].start_s)}" if alarms else "missed"
