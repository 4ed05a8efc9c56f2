"""rigwatch inspect, inject and simulate."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rigwatch.cli import options
from rigwatch.cli.console import out, show_json, show_notes, show_table, warn
from rigwatch.errors import InputError

if TYPE_CHECKING:
    from rigwatch.recordings import Recording
    from rigwatch.samples import Floats

_FEW_ROWS = 10


def inspect(files: options.Files, as_json: options.Json = False, read: options.Read = None) -> None:
    """Show a recording's rate, channels and ranges, as rigwatch reads them."""
    from rigwatch.recordings import expand_paths
    from rigwatch.timetext import time_text

    paths, shown = expand_paths(files), 0
    for path in paths:
        try:
            facts = _facts(path, read)
        except InputError as error:
            is_last_hope = not shown and path == paths[-1]
            if "holds no time series" not in str(error) or str(path) in files or is_last_hope:
                raise
            show_notes([f"Passed over: {error}"])
            continue
        shown += 1
        if as_json:
            show_json(facts)
            continue
        heading = f"{path}: {facts['rows']:,} rows"
        if facts["rate_hz"]:
            heading += f" at {facts['rate_hz']:g} Hz, "
            heading += f"{time_text(facts['start'])} to {time_text(facts['end'])}"
        out.print(heading, style="bold")
        figures = ("mean", "std", "min", "max")
        show_table(
            ("Channel", "Unit", "Mean", "Std", "Min", "Max", "Missing"),
            (
                [
                    c["name"],
                    c["unit"],
                    *("-" if c[f] is None else f"{c[f]:.5g}" for f in figures),
                    str(c["missing"]),
                ]
                for c in facts["channels"]
            ),
        )
        for name, words in facts.get("states", {}).items():
            out.print(f"{name} holds the words {', '.join(words)}")


def _facts(path: Path, read: list[str] | None) -> dict[str, Any]:
    from rigwatch.recordings import NoTimeError, read_recording

    try:
        recording = read_recording(path, options.read_options(read))
    except NoTimeError as error:
        show_notes([*error.table.notes, str(error)])
        channels = [_channel_facts(c.name, c.unit, c.numbers) for c in error.table.numeric]
        timing = {"rows": error.table.rows, "rate_hz": None, "start": None, "end": None}
        return {"file": str(path), **timing, "channels": channels}
    show_notes([*recording.notes, *_grid_notes(recording)])
    columns = zip(recording.channels, recording.units, recording.values.T, strict=True)
    return {
        "file": str(path),
        "rows": len(recording.times),
        "rate_hz": recording.rate_hz,
        "start": float(recording.times.min()),
        "end": float(recording.times.max()),
        "channels": [_channel_facts(*column) for column in columns],
        "states": {name: recording.words_of(name) for name in recording.states},
    }


def _grid_notes(recording: "Recording") -> list[str]:
    import numpy as np

    from rigwatch.backtest.inputs import grid_note
    from rigwatch.pipeline.grid import Grid

    if recording.rate_hz is None:
        return []
    grid = Grid(recording.rate_hz, len(recording.channels))
    for _ in grid.aligned(recording.times, recording.values):
        pass
    notes = [grid_note(recording.name, grid.aligner, len(recording.times))]
    known = ~np.isnan(recording.values)
    if len(known) > _FEW_ROWS and known[:, known.any(axis=0)].all(axis=1).mean() < 1 / 2:
        notes.append(
            f"{recording.name}: most rows lack some channel. If a value is logged only when it "
            "changes, add --read hold=true."
        )
    return [note for note in notes if note]


def _channel_facts(name: str, unit: str, values: "Floats") -> dict[str, Any]:
    import numpy as np

    known = values[np.isfinite(values)]
    figures: dict[str, float | None] = {}
    for figure in ("mean", "std", "min", "max"):
        with np.errstate(over="ignore", invalid="ignore"):
            value = float(getattr(known, figure)()) if len(known) else np.nan
        figures[figure] = value if np.isfinite(value) else None
    return {"name": name, "unit": unit, **figures, "missing": len(values) - len(known)}


def inject(
    kind: Annotated[
        str,
        typer.Argument(
            help="The kind of fault: step, gain, triangle, drift, spike, dead, stuck, swap or "
            "noise."
        ),
    ],
    file: Annotated[Path, typer.Argument(help="A healthy recording.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="OUT.csv", help="The faulty copy to write.")
    ],
    channel: Annotated[str, typer.Option(help="The channel to add the fault to.")],
    at: Annotated[
        str, typer.Option(metavar="T", help="When the fault starts, in seconds or as a date.")
    ],
    duration: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS", min=1e-9, help="How long the fault lasts. [default: to the end]"
        ),
    ] = None,
    size: Annotated[
        float | None,
        typer.Option(
            help="How large the fault is: a factor for gain and triangle, and a number of the "
            "channel's standard deviations for step, drift, spike and noise."
        ),
    ] = None,
    absolute: Annotated[
        bool,
        typer.Option(
            "--absolute", help="Take --size in the channel's own unit, not in standard deviations."
        ),
    ] = False,
    ramp: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS",
            min=1e-9,
            help="How long a gain, triangle or drift takes to reach its peak.",
        ),
    ] = None,
    other: Annotated[
        str | None,
        typer.Option("--with", help="For a swap, the channel to exchange readings with."),
    ] = None,
    seed: options.Seed = 0,
    read: options.Read = None,
    rise: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS",
            min=0,
            help="How long the fault takes to reach its full size, for any kind but a spike.",
        ),
    ] = None,
) -> None:
    """Add a fault to a healthy recording, marked in a 'fault' column for replay --labels."""
    from rigwatch.backtest import inject as faults
    from rigwatch.backtest.inputs import on_clock
    from rigwatch.recordings import parse_time, read_recording, write_recording

    options.refuse_overwriting(output, [file])
    how = options.read_options(read)
    healthy = read_recording(file, how)
    start_s = on_clock(parse_time(at, how), healthy.times[0])
    fault = faults.Fault(kind, channel, start_s, duration, size, absolute, ramp, other, seed, rise)
    faulty = faults.inject(healthy, fault)
    write_recording(output, [faulty])
    show_notes(faulty.notes)
    count = int((faulty.column(faults.LABEL) > 0).sum())
    out.print(
        f"Wrote {output}, with {count:,} of {len(faulty.times):,} rows labelled '{faults.LABEL}'."
    )


def simulate(
    plant: Annotated[
        str,
        typer.Argument(
            help="What to simulate: rig, tower, air-turbine, converter, mooring or wind-farm."
        ),
    ] = "rig",
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="OUT.csv", help="The recording to write."),
    ] = None,
    topic: Annotated[
        str | None, typer.Option(help="Publish live on this MQTT topic, instead of writing a file.")
    ] = None,
    broker: options.BrokerUrl = None,
    obey: Annotated[
        str | None,
        typer.Option(
            metavar="PREFIX/STREAM",
            help="The stream whose stop and permit the live rig obeys. [default: rigwatch/rig]",
        ),
    ] = None,
    duration: Annotated[
        float | None,
        typer.Option(
            metavar="T",
            parser=options.seconds,
            help="How much time to simulate, in seconds or as in 90d. [default: by plant]",
        ),
    ] = None,
    fault: Annotated[
        str | None,
        typer.Option(help="The fault to simulate, such as generator-loss. [default: none]"),
    ] = None,
    fault_at: Annotated[
        float | None,
        typer.Option(
            metavar="T",
            parser=options.seconds,
            help="When the fault starts, in seconds or as in 10d. [default: halfway]",
        ),
    ] = None,
    speed: Annotated[
        float,
        typer.Option(
            metavar="X", min=0, help="With --topic, how many times faster than real time to run."
        ),
    ] = 1.0,
    seed: options.Seed = 0,
    settings: options.Set = None,
) -> None:
    """Simulate a plant, healthy or with a fault, to a file or live to MQTT."""
    from rigwatch.cli.publish import simulate_live
    from rigwatch.recordings import write_recording
    from rigwatch.simulate.scenario import read_scenario, simulator_module

    given = {"duration_s": duration, "fault": fault, "fault_at_s": fault_at, "seed": seed}
    scenario = read_scenario(
        plant,
        {key: value for key, value in given.items() if value is not None}
        | options.key_values(settings, "--set"),
    )
    if scenario.fault and scenario.fault_start_s >= scenario.duration_s:
        warn("The fault would begin after the end, so the plant stays healthy. Raise --duration.")
    if output is not None and topic is None:
        options.refuse_overwriting(output)
        write_recording(output, simulator_module(plant).simulate(scenario))
        out.print(f"Wrote {output} (simulated).")
    elif topic is not None and output is None:
        simulate_live(plant, scenario, topic, broker, obey, speed)
    else:
        raise InputError("Give either -o OUT.csv for a file, or --topic to publish live.")
