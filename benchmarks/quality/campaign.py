"""A test campaign on the wave flume: from no data, through ever steeper waves."""

import io
import tempfile
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np

import rigwatch
from benchmarks.quality import flume
from benchmarks.quality._sites import command, recordings
from benchmarks.quality.table import Table
from rigwatch._experience import DEFAULT_SETUP, read_experience, sharpness_lag, sharpness_of
from rigwatch.journal._campaign import RUNS_FOR_FIRST_MODELS

_PROBES = ("WP_1", "WP_2", "WP_3", "WP_4")  # in front of the model
_GRAVITY_M_S2, _LOOK_EVERY_S = 9.81, 0.2


def steepness(run):
    """Wave height over the length of a deep-water wave."""
    waves = run.select(_PROBES).values
    spectrum = np.abs(np.fft.rfft(waves[:, 0] - waves[:, 0].mean()))
    frequency_hz = np.fft.rfftfreq(len(waves), 1 / run.rate_hz)[spectrum.argmax()]
    return np.median(np.ptp(waves, axis=0)) * 2 * np.pi * frequency_hz**2 / _GRAVITY_M_S2


def stops_s(config, run):
    events = rigwatch.load(config).replay(run).events
    return [event.start for event in events if event.action == "stop"]


def warned_s(config, run):
    """When the page would say that the run goes beyond what was learnt."""
    experience = read_experience(config.parent, "rig", DEFAULT_SETUP)
    step, lag = round(_LOOK_EVERY_S * run.rate_hz), sharpness_lag(run.rate_hz)
    for end in range(step, len(run.times), step):
        seen = run.values[:end]
        extremes = zip(seen.min(axis=0), seen.max(axis=0), strict=True)
        ranges = dict(zip(run.channels, extremes, strict=True))
        sharpness = dict(zip(run.channels, sharpness_of(seen, lag), strict=True))
        if any(experience.exceeded(ranges, sharpness)):
            return run.times[end]
    return None


def learn(config, runs):
    """Return whether it then says that the site is ready. A refusal ends the study."""
    with redirect_stdout(io.StringIO()) as said:
        command("learn", config, *(run.name for run in runs))
    return "is ready to arm" in said.getvalue()


def event_text(config, event):
    delays_s = [at_s - flume.EVENT_S for at_s in stops_s(config, event)]
    delay_s = next((delay_s for delay_s in delays_s if delay_s > -0.1), None)
    return "Missed" if delay_s is None else f"{delay_s:.2f} s"


def measure(seeds):
    runs = sorted([*recordings("flume/train/*"), *recordings("flume/healthy/*")], key=steepness)
    (event,), first = recordings("flume/event/*"), runs[:RUNS_FOR_FIRST_MODELS]
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder) / "rigwatch.toml"
        command("init", "-o", folder, "--topic", "lab/daq")
        is_ready = learn(config, first)
        names = ", ".join(Path(run.name).stem for run in first)
        rows = [[names, f"to {steepness(first[-1]):.3f}", "", "", "No", event_text(config, event)]]
        false_stops = []
        for run in runs[len(first) :]:
            stopped_s, warning_s = stops_s(config, run), warned_s(config, run)
            false_stops += [bool(stopped_s)] * is_ready
            says_ready = learn(config, [run])
            is_ready |= says_ready
            rows.append(
                [
                    Path(run.name).stem,
                    f"{steepness(run):.3f}",
                    "No" if warning_s is None else f"At {warning_s:.0f} s",
                    f"At {stopped_s[0]:.0f} s" if stopped_s else "No",
                    "Yes" if says_ready else "No",
                    event_text(config, event),
                ]
            )
            print(rows[-1], flush=True)
    method = (
        f"A site begins with no recordings. The flume's {len(runs)} healthy runs come in order of "
        "steepness, which is wave height over wave length. Each is replayed on models that have "
        "not seen it, and then learnt with no options. Of the "
        f"{len(false_stops)} runs after it first said that it was ready to arm, it stopped "
        f"{sum(false_stops)}. The last column is the delay of the stop on the real event, which is "
        "never learnt. The margins of the envelope and the rule for arming were chosen with this "
        "campaign in view, so it is no blind test."
    )
    header = ["Run", "Steepness", "Warned of new waves", "False stop", "Ready after it", "Event"]
    return [Table("A campaign from its first run", method, header, rows)]
