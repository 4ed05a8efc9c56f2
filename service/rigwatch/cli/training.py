"""rigwatch train and calibrate."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rigwatch.cli import options
from rigwatch.cli.console import err, out, show_notes

if TYPE_CHECKING:
    from rigwatch.detect.manifest import ChannelKind
    from rigwatch_training.job import Feedback
    from rigwatch_training.trainer import Result

_QUIET_S = 30.0  # a pipe or a log hears of progress only after so long a silence

FalseAlarms = Annotated[
    str | None,
    typer.Option(
        metavar="RATE",
        help="How many false alarms you can accept, such as 2/h. The thresholds are set to meet "
        "this budget. [default: 1/day, or less on slow data]",
    ),
]
TimeInAlarm = Annotated[
    str | None,
    typer.Option(
        metavar="SHARE",
        help="The largest share of healthy running that may be spent in alarm. [default: 1%]",
    ),
]
Exclude = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        help="A table with the start and end times of periods to leave out, such as faults.",
    ),
]
AsIs = Annotated[
    bool,
    typer.Option(
        "--as-is",
        help="Also use impossible values and stretches of frozen readings, which are otherwise "
        "left out.",
    ),
]
Treat = Annotated[
    list[str] | None,
    typer.Option(
        metavar="CHANNEL=KIND",
        help="Say what a channel is if rigwatch guesses wrong, such as Yaw=angle. The kinds are "
        "plain, angle, direction, rotation, counter, quantised, setpoint and state.",
    ),
]


def train(
    kind: Annotated[str, typer.Argument(help="The detector, such as pca-lstm or drift.")],
    files: options.Files,
    output: Annotated[
        Path,
        typer.Option(
            "--output",
            "-o",
            metavar="DIR",
            help="The folder to write the trained model (the bundle) to.",
        ),
    ],
    channels: Annotated[
        str | None,
        typer.Option(
            metavar="A,B", help="The channels to watch. [default: all that suit the detector]"
        ),
    ] = None,
    first: options.From = None,
    until: options.Until = None,
    seed: options.Seed = 0,
    preset: Annotated[
        str,
        typer.Option(
            help="A named set of training settings. Where a detector follows a published method, "
            "'paper' gives that method unchanged."
        ),
    ] = "default",
    false_alarms: FalseAlarms = None,
    persistence: Annotated[
        str | None,
        typer.Option(
            metavar="K/N",
            help="Alarm only when K of the last N samples are over the threshold, such as 2/3.",
        ),
    ] = None,
    gate: options.Gate = None,
    rate: Annotated[
        float | None,
        typer.Option(metavar="HZ", min=1e-9, help="Filter the data down to this rate."),
    ] = None,
    settings: options.Set = None,
    read: options.Read = None,
    context: options.Context = None,
    context_read: options.ContextRead = None,
    context_max_age: options.ContextAge = None,
    time_in_alarm: TimeInAlarm = None,
    exclude: Exclude = None,
    as_is: AsIs = False,
    fleet: Annotated[
        bool | None,
        typer.Option(
            help="Give each asset in the data, such as each turbine, its own model and alarm. "
            "[default: on for data at 20 Hz or slower]"
        ),
    ] = None,
    treat: Treat = None,
) -> None:
    """Train one detector of your choice on healthy recordings."""
    from rigwatch.detect.bundle import check_destination
    from rigwatch.recordings import expand_paths
    from rigwatch.recordings.periods import read_periods
    from rigwatch.timetext import parse_rate_per_day, parse_share
    from rigwatch_training import trainer
    from rigwatch_training.data import Sources
    from rigwatch_training.job import Job

    check_destination(output)
    how = options.read_options(read)
    joined = options.context_files(context, context_read, context_max_age)
    sources = Sources(
        expand_paths(files),
        how,
        *options.time_bounds(first, until, how),
        joined,
        gate,
        rate,
        exclude=read_periods(exclude, how) if exclude else None,
        as_is=as_is,
        kinds=treated_kinds(treat),
    )
    with shown_feedback() as feedback:
        job = Job(
            kind,
            sources,
            channels=options.names(channels),
            preset=preset,
            seed=seed,
            false_alarms_per_day=None if false_alarms is None else parse_rate_per_day(false_alarms),
            persistence=persistence,
            options=options.key_values(settings, "--set"),
            feedback=feedback,
            time_in_alarm=None if time_in_alarm is None else parse_share(time_in_alarm),
            fleet=fleet,
        )
        result = trainer.train(job)
    _save(result, output, feedback)


def calibrate(
    model: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a trained model.")],
    files: options.Files,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="DIR",
            help="The folder to write the result to. [default: change the model in place]",
        ),
    ] = None,
    false_alarms: FalseAlarms = None,
    gate: Annotated[
        str | None,
        typer.Option(
            metavar="CONDITION",
            help="Use only the rows that meet this condition, such as 'rpm > 50'.",
        ),
    ] = None,
    first: options.From = None,
    until: options.Until = None,
    read: options.Read = None,
    context: options.Context = None,
    context_read: options.ContextRead = None,
    context_max_age: options.ContextAge = None,
    time_in_alarm: TimeInAlarm = None,
    exclude: Exclude = None,
    as_is: AsIs = False,
) -> None:
    """Set a model's thresholds again from new healthy recordings, without retraining."""
    from rigwatch.detect.bundle import check_destination, load_bundle
    from rigwatch.recordings import expand_paths
    from rigwatch.recordings.periods import read_periods
    from rigwatch.timetext import parse_rate_per_day, parse_share
    from rigwatch_training.data import Sources
    from rigwatch_training.trainer import recalibrate

    bundle = load_bundle(model)
    check_destination(output or model)
    budget = None if false_alarms is None else parse_rate_per_day(false_alarms)
    share = None if time_in_alarm is None else parse_share(time_in_alarm)
    how = options.read_options(read)
    joined = options.context_files(context, context_read, context_max_age)
    sources = Sources(
        expand_paths(files),
        how,
        *options.time_bounds(first, until, how),
        joined,
        gate,
        exclude=read_periods(exclude, how) if exclude else None,
        as_is=as_is,
    )
    with shown_feedback() as feedback:
        result = recalibrate(bundle, sources, budget, feedback, share)
    for name, threshold in result.bundle.manifest.thresholds.items():
        out.print(
            f"Threshold {name}: was {bundle.manifest.thresholds[name]:.4g}, now {threshold:.4g}"
        )
    _save(result, output or model, feedback)


def treated_kinds(pairs: list[str] | None) -> "dict[str, ChannelKind]":
    from rigwatch.pipeline.settings import StreamSettings
    from rigwatch.validation import validated

    kinds = options.key_values(pairs, "--treat", as_typed=True)
    return validated(StreamSettings, {"kinds": kinds}, "--treat").kinds


@contextmanager
def shown_feedback() -> "Iterator[Feedback]":
    from rich.progress import Progress, TaskID

    from rigwatch_training.job import Feedback

    bars = Progress(console=err, transient=True, disable=not err.is_terminal)
    stages: dict[str, TaskID] = {}
    said_s = [time.monotonic()]

    class Shown(Feedback):
        def progress(self, stage: str, done: int, total: int) -> None:
            if stage not in stages:
                stages[stage] = bars.add_task(stage)
            bars.update(stages[stage], completed=done, total=total)
            if not err.is_terminal and time.monotonic() > said_s[0] + _QUIET_S:
                said_s[0] = time.monotonic()
                err.print(f"{stage}: {done / total:.0%}")

        def step(self, text: str) -> None:
            while stages:
                bars.remove_task(stages.popitem()[1])
            said_s[0] = time.monotonic()
            err.print(text)

    with bars:
        yield Shown()


def _save(result: "Result", folder: Path, feedback: "Feedback") -> None:
    from rigwatch.detect.bundle import CARD_FILE, save_bundle
    from rigwatch.timetext import rate_text

    if (folder / CARD_FILE).exists():
        feedback.note(f"{folder} held a bundle, which is replaced.")
    save_bundle(result.bundle, folder, result.card)
    show_notes(feedback.notes)
    manifest = result.bundle.manifest
    out.print(
        f"Saved {folder}: {manifest.kind} {rate_text(manifest.rate_hz)} on "
        f"{', '.join(manifest.channel_names)}."
    )
    if replayed := manifest.calibration.replay_text:
        out.print(f"Replayed on the same data: {replayed}.")
    out.print(f"Read {folder / CARD_FILE} for what it can detect.")
