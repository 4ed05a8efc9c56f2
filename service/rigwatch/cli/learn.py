"""rigwatch learn."""

import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rigwatch.cli import options
from rigwatch.cli.console import out, show_notes, show_table, warn
from rigwatch.cli.training import shown_feedback
from rigwatch.errors import InputError

if TYPE_CHECKING:
    from rigwatch.alarms.alarm import Alarm
    from rigwatch_training.site.learning import Retrained
    from rigwatch_training.site.lessons import Lesson

_SAME_SENSITIVITY = 1.1


def learn(
    config_path: Annotated[Path, typer.Argument(metavar="CONFIG.toml")],
    files: Annotated[
        list[str] | None, typer.Argument(metavar="[FILE]...", help="More healthy recordings.")
    ] = None,
    drop: Annotated[
        str | None, typer.Option(metavar="A,B", help="Take these channels from the detectors.")
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show the result, and change nothing.")
    ] = False,
    force: Annotated[
        bool, typer.Option("--force", help="Keep the result even if it misses a real fault.")
    ] = False,
    undo: Annotated[bool, typer.Option("--undo", help="Go back to before the last learn.")] = False,
    stream: Annotated[str | None, typer.Option(help="Which of the config's streams.")] = None,
    first: options.From = None,
    until: options.Until = None,
    read: options.Read = None,
) -> None:
    """Learn from alarms marked false, and from new healthy files. It shows what that costs."""
    from rigwatch.recordings import expand_paths
    from rigwatch_training.site.rounds import LearningRound

    if undo and (files or drop or dry_run):
        raise InputError("--undo takes no files, --drop or --dry-run. Undo first, then learn.")
    how, dropped = options.read_options(read), options.names(drop) or []
    config = shlex.quote(str(config_path))
    reload = f"Nothing changes live until 'rigwatch reload --config {config}', or a restart."
    with shown_feedback() as feedback:
        work = LearningRound(config_path, stream, feedback)
        if undo:
            out.print(f"Put back {', '.join(map(str, work.undo()))}. {reload}")
            return
        work.gather(
            expand_paths(files) if files else [], how, options.time_bounds(first, until, how)
        )
        show_notes(feedback.notes)
        if not (work.new or dropped):
            raise InputError(
                "There is nothing new to learn. Name healthy files, or mark a false trip with "
                "'rigwatch ack ALARM --verdict false'."
            )
        work.retrain(dropped)
    for found in work.retrained.values():
        _show(found, work.lessons)
    lost = [one.kept.name for found in work.retrained.values() for one in found.lost(work.lessons)]
    if lost:
        warn(f"It would no longer catch the real fault in {', '.join(dict.fromkeys(lost))}.")
    if lost and not force:
        out.print("Nothing was changed. Check the verdicts, try --drop, or accept it with --force.")
        raise typer.Exit(1)
    if dry_run:
        out.print("Nothing was changed.")
        return
    kept = ", ".join(map(str, work.install()))
    out.print(f"Saved. The old is kept as {kept}, and 'rigwatch learn {config} --undo' goes back.")
    out.print(reload, style="bold")


def _show(found: "Retrained", lessons: "Sequence[Lesson]") -> None:
    from rigwatch_training.calibration import suspect_recordings
    from rigwatch_training.site.wording import size_text

    before, after = found.before, found.after
    marked = {one.kept.name for one in lessons if one.kept.black_box}
    odd = [name for name in suspect_recordings(found.notes) if name not in marked]
    show_notes(f"{name} seems to hold a fault, which dulls {found.name}." for name in odd)
    out.print(f"\n{found.name}", style="bold")
    rows = []
    for verdict, label in (
        ("false", "False trips that still alarm"),
        ("healthy", "New healthy files that alarm"),
        ("real", "Real faults caught"),
    ):
        own = [
            o.kept.file
            for o in lessons
            if o.kept.verdict == verdict and o.kept.file in after.alarms
        ]
        counts = (sum(bool(one.alarms[file]) for file in own) for one in (before, after))
        rows += [(label, *(f"{count} of {len(own)}" for count in counts))] * bool(own)
    for one in (one for one in lessons if one.kept.verdict == "real"):
        starts = (_start(side.alarms[one.kept.file]) for side in (before, after))
        rows.append((f"  {one.kept.name}", *starts))
    for fault, sizes in before.smallest.items():
        for name, caught in sizes.items():
            now = after.smallest[fault]
            size = size_text(after.sizing, name, now[name]) if name in now else "not read"
            rows.append(
                (f"Smallest {fault.noun} in {name}", size_text(before.sizing, name, caught), size)
            )
    show_table(("", "Before", "After"), rows)

    factor, fault = after.dullness(before)
    if factor > _SAME_SENSITIVITY:
        out.print(
            f"Sensitivity lost: a {fault.noun} must be {_times(factor)} as large to be caught."
        )
    else:
        out.print("No sensitivity was lost, within 10%.")
    if found.better_without:
        channels, other = found.better_without
        names = ",".join(channels)
        out.print(
            f"Dropping {names} is the better cure: the false alarms come from there, and without "
            f"it a fault in the others need be {_times(other.dullness(before)[0])} as large as "
            f"before. If the rig can do without it, learn with --drop {shlex.quote(names)}.",
            style="yellow",
        )


def _start(alarms: "Sequence[Alarm]") -> str:
    from rigwatch.timetext import time_text

    return f"at {time_text(alarms[0].start_s)}" if alarms else "missed"


def _times(factor: float) -> str:
    return f"{float(f'{factor:.2g}'):g} times"
