"""Real faults of real rigs: a site from `rigwatch init` with no options, beside plain rivals."""

from dataclasses import dataclass

import numpy as np

from benchmarks.quality import flume
from benchmarks.quality._sites import recordings, site_of
from benchmarks.quality.rivals import Library, Ours, autoregression, range_limit
from benchmarks.quality.table import Table

_EARLY_S = 0.1  # the flume's onset is model-labelled, and no more exact than this


@dataclass(frozen=True)
class Failure:
    """A stop counts if it starts between the two times."""

    run: object
    first_s: float = -np.inf
    last_s: float = np.inf


def robot_wrist():
    failures = [Failure(run) for run in recordings("robot-wrist/fault/*")]
    return recordings("robot-wrist/healthy/*"), failures


def generator():
    runs = recordings("generator/test/*")
    failures = [Failure(run, *run.times[run.column("fault") > 0][[0, -1]]) for run in runs]
    return [one.run.between(None, one.first_s) for one in failures], failures


def wave_flume():
    (event,) = recordings("flume/event/*.csv")
    return recordings("flume/healthy/*.csv"), [Failure(event, flume.EVENT_S - _EARLY_S)]


RIGS = {
    "robot-wrist": ("Robot wrist: failed assemblies", robot_wrist),
    "generator": ("Generator: short circuits", generator),
    "flume": ("Wave flume: a burst of vibration", wave_flume),
}


def try_out(candidate, healthy, failures):
    """Return the failures stopped, the healthy runs stopped, and their share of time in alarm."""
    caught = sum(
        any(one.first_s <= a.start_s <= one.last_s for a in candidate.watch().push(one.run).raised)
        for one in failures
    )
    outcomes = [candidate.watch().push(run) for run in healthy]
    in_alarm = np.concatenate([outcome.alarmed for outcome in outcomes]).mean()
    return caught, sum(bool(outcome.raised) for outcome in outcomes), in_alarm


def measure(seeds):
    rows = []
    for rig, (title, cases) in RIGS.items():
        (sudden, envelope), (healthy, failures) = site_of(rig).stopping, cases()
        guards = sudden.manifest.channel_names
        training = [run.select(guards) for run in recordings(f"{rig}/train/*")]
        candidates = {
            "The site": Ours(sudden, envelope),
            "Its pca-lstm alone": Ours(sudden),
            "Its envelope alone": Ours(envelope),
            "Plain autoregression": Library(autoregression, training, 0),
            "Plain limit": Library(range_limit, training, 0, threshold=2.0),
        }
        for name, candidate in candidates.items():
            caught, stopped, in_alarm = try_out(candidate, healthy, failures)
            counts = f"{caught} of {len(failures)}", f"{stopped} of {len(healthy)}"
            rows.append([title, name, *counts, f"{in_alarm:.1%}"])
            title = ""
    changed = recordings("robot-wrist/changed/*")
    _, stopped, _ = try_out(Ours(*site_of("robot-wrist").stopping), changed, [])
    method = (
        "Each site is made by `init` from the data set's `train` folder, with no options. The "
        "rivals learn the same runs and guards. The autoregression predicts each sample from the "
        "last 20, and has the same budget of false alarms. The limit lies half of each channel's "
        "healthy range beyond it. The generator's healthy runs are its test files up to their "
        "fault. The wrist's failures have no labelled onset, so a stop anywhere in the run counts. "
        "They were recorded years after the healthy runs, which may make them easier to tell: the "
        f"site also stops {stopped} of {len(changed)} good runs of a later series with other loads."
    )
    header = [
        "Rig",
        "Stopped by",
        "Faults stopped",
        "Healthy runs stopped",
        "Healthy time in alarm",
    ]
    return [Table("Real faults", method, header, rows)]
