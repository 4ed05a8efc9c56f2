"""rigwatch learn."""

import shlex
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rigwatch.cli import options
from rigwatch.cli.console import out, show_notes, warn
from rigwatch.cli.init import show_site
from rigwatch.cli.training import Exclude, shown_feedback
from rigwatch.errors import InputError

if TYPE_CHECKING:
    from rigwatch_training.site._review import Review
    from rigwatch_training.site.rounds import LearningRound


def learn(
    config_path: Annotated[Path, typer.Argument(metavar="CONFIG.toml", help="The site's config.")],
    files: Annotated[
        list[str] | None, typer.Argument(metavar="[FILE]...", help="More healthy recordings.")
    ] = None,
    drop: Annotated[
        str | None, typer.Option(metavar="A,B", help="Remove these channels from the detectors.")
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show the result, and change nothing.")
    ] = False,
    force: Annotated[
        bool,
        typer.Option("--force", help="Keep the new models even if they would miss more faults."),
    ] = False,
    undo: Annotated[
        bool,
        typer.Option("--undo", help="Put back the models from before the last 'rigwatch learn'."),
    ] = False,
    stream: Annotated[
        str | None, typer.Option(help="The stream to train, if the config has several.")
    ] = None,
    first: options.From = None,
    until: options.Until = None,
    read: options.Read = None,
    faults: options.Faults = None,
    setup: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="The set-up to train. A new name makes a new set-up, with models of its own. "
            "[default: the one in use]",
        ),
    ] = None,
    runs: Annotated[
        str | None, typer.Option(metavar="7,8", help="Of the runs marked good, take only these.")
    ] = None,
    settings: options.Set = None,
    exclude: Exclude = None,
    channels: Annotated[
        str | None,
        typer.Option(
            metavar="A,B",
            help="The channels to watch for faults. Only for a site that has no models yet.",
        ),
    ] = None,
) -> None:
    """Train a site's models again, with good runs, false trips and more healthy files. It changes
    nothing if the new models would miss a known fault, or be much less sensitive.
    """
    from rigwatch._site_change import holding
    from rigwatch.config import load_config
    from rigwatch.recordings import expand_paths
    from rigwatch.recordings.periods import read_periods
    from rigwatch_training.site.rounds import LearningRound

    if undo and any((files, drop, dry_run, faults, runs, settings, exclude)):
        raise InputError(
            "--undo takes no files, and no option for learning. Undo first, then learn."
        )
    given, dropped = options.read_options(read), options.names(drop) or []
    keys = options.key_values(settings, "--set")
    load_config(config_path)  # so that a wrong path leaves no lock behind
    with nullcontext() if dry_run else holding(config_path.parent):
        with shown_feedback() as feedback:
            work = LearningRound(config_path, stream, feedback, setup)
            if undo:
                out.print(f"Put back {', '.join(map(str, work.undo()))}. {_reload_text(work)}")
                return
            is_first = work.target.stream.awaits_models
            _check_flags(is_first, channels, [*dropped, *keys])
            how = work.read_options(given)
            work.gather(
                expand_paths(files) if files else [],
                how,
                options.time_bounds(first, until, how),
                expand_paths(faults) if faults else [],
                read_periods(exclude, how) if exclude else None,
                options.names(runs),
            )
            show_notes(feedback.notes)
            shown = len(feedback.notes)
            if not (work.new or dropped or keys or exclude or is_first or work.target.is_new):
                raise InputError(
                    "There is nothing new to learn. Mark runs with 'rigwatch mark RUN good', mark "
                    "a false trip with 'rigwatch ack ALARM --verdict false', or name healthy files."
                )
            first_models = work.first_models(options.names(channels)) if is_first else None
            if not first_models:
                work.retrain(dropped, keys)
            show_notes(feedback.notes[shown:])
        if first_models:
            show_site(first_models.site)
        review = first_models.review if first_models else work.review
        _show_review(work, review, is_forced=force)
        if dry_run:
            out.print("Nothing was changed.")
        elif first_models:
            first_models.install()
            _show_saved(work, [], can_stop=first_models.site.can_stop)
        else:
            can_stop = any(found.can_stop for found in work.retrained.values())
            _show_saved(work, work.install(), can_stop=can_stop)


def _check_flags(is_first: bool, channels: str | None, changes: Sequence[str]) -> None:
    if is_first and changes:
        raise InputError(
            "--drop and --set change the models that a site has, and this one has none yet. Leave "
            "them out. --channels chooses the channels that the first models watch."
        )
    if channels and not is_first:
        raise InputError(
            "--channels is only for a site's first models, and this site has models already. To "
            "remove a channel from them, use --drop."
        )


def _show_review(work: "LearningRound", review: "Review", *, is_forced: bool) -> None:
    from rigwatch.cli._learnt import show_detector, ways_out

    for found in work.retrained.values():
        if not found.is_blind:
            show_detector(found, work.lessons, review)
    out.print()
    for text in review.caveats:
        out.print(text, style="yellow")
    for text in review.objections:
        warn(text)
    if review.objections and not (is_forced and review.can_be_forced):
        out.print("Refused. Nothing was changed.", style="bold")
        is_first = work.target.is_new or work.target.stream.awaits_models
        for way in ways_out(review, work.new, _config(work), is_first=is_first):
            out.print(f"- {way}")
        raise typer.Exit(1)


def _show_saved(work: "LearningRound", old: Sequence[Path], *, can_stop: bool) -> None:
    from rigwatch.journal._campaign import readiness_text

    target, config = work.target, _config(work)
    has_setups = target.is_new or len(target.setups) > 1
    text = f"Saved the set-up '{target.setup}'." if has_setups else "Saved."
    text += f" {target.report_path} says what it catches now."
    if old:
        undo = f"rigwatch learn {config} --undo" + f" --setup {target.setup}" * has_setups
        text += f" The old models are kept as {', '.join(map(str, old))}, and '{undo}' goes back."
    out.print(text)
    if can_stop and (target.stream.mode != "armed" or target.is_new):
        out.print(readiness_text(work.quiet_runs))
    if target.is_new:
        use = f"rigwatch use {target.setup} --config {config}"
        out.print(
            f"To switch the service to this set-up, run '{use}' between two runs.", style="bold"
        )
    else:
        out.print(_reload_text(work), style="bold")


def _reload_text(work: "LearningRound") -> str:
    return (
        "A running service keeps its present models until you run 'rigwatch reload --config "
        f"{_config(work)}', or restart it."
    )


def _config(work: "LearningRound") -> str:
    return shlex.quote(str(work.target.config_path))
