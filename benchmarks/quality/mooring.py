"""mooring on simulated cases of the OC4 platform, and the simulator against OpenFAST."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from benchmarks.quality.table import Table, dataset
from rigwatch.backtest.replay import replay
from rigwatch.detect.mooring.features import MOTION_CHANNELS, MOTIONS
from rigwatch.pipeline.settings import Model
from rigwatch.pipeline.stream import Pipeline
from rigwatch.recordings import read_recording
from rigwatch.recordings._pieces import in_one_piece
from rigwatch.simulate.mooring.cases import CaseOptions, batches, write_cases
from rigwatch.simulate.mooring.floater import TO_CHANNEL_UNITS, Floater, intact
from rigwatch.simulate.scenario import simulate
from rigwatch_training import mooring, trainer
from rigwatch_training.data import Sources
from rigwatch_training.job import Job
from rigwatch_training.mooring.assessment import correlation, diagnose_cases
from rigwatch_training.mooring.tables import read_cases

CASE_COUNT, TEST_COUNT, STRANGE_COUNT = 20_000, 2000, 300
TEST_SEED = 9000
# Sensor noise, and the anchors that move
STUDIES = (("none", "any"), ("white", "any"), ("realistic", "any"), ("none", "upwind"))
PUBLISHED_PERIODS_S = (107.5, 113.6, 17.3, 26.7, 26.8, 82.3)
HOUR_S = 3600.0


def measure(seeds):
    """Only the first seed is used, since each costs several minutes."""
    seed, rows = seeds[0], []
    for noise, anchors in STUDIES:
        options = CaseOptions(noise=noise, anchors=anchors)
        test = case_columns(batches(TEST_COUNT, TEST_SEED + seed, options))
        with tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch) / "cases.csv"
            write_cases(path, batches(CASE_COUNT, 1 + seed, options))
            job = Job("mooring", Sources([path]), seed=seed)
            bundle = trainer.train(job).bundle
            rows.append([noise, anchors, "default", *accuracy_cells(bundle, *test)])
            plain = _pair(_correlations(_supervised(job, *test[1:]), test[0]), ".3f")
            rows.append([noise, anchors, "plain regressor", plain, *["-"] * 4])
        if noise == "realistic":
            realistic = bundle
    accuracy = Table(
        "mooring: accuracy (simulated)",
        f"Each model is trained on a table of {CASE_COUNT:,} cases from `rigwatch cases`, with one "
        f"seed, and tested on {TEST_COUNT:,} others with the same noise. Each cell gives "
        "biofouling, then anchor shift. The paper has correlations of 0.985 and 0.99. "
        "Cases that come out as unexplained are "
        "counted too. The plain regressor is the inverse network with the same inputs, search and "
        "steps, fitted to the coefficients by least squares.",
        [
            *("Noise", "Anchors", "Model", "Correlation", "RMS error"),
            *("In the interval", "Damaged cases in it", "Mean width"),
        ],
        rows,
    )
    return [accuracy, _unexplained(realistic, seed), _streams(realistic, seed), *_simulator()]


def case_columns(parts):
    rows = np.vstack([batch.rows for batch in parts])
    return rows[:, :2], rows[:, 7:], rows[:, 4:7]


def _pair(values, form):
    return " / ".join(format(value, form) for value in values)


def _correlations(estimate, truth):
    return [correlation(*columns) for columns in zip(estimate.T, truth.T, strict=True)]


def accuracy_cells(bundle, truth, features, context):
    found = diagnose_cases(bundle, features, context)
    covered = (found.low <= truth) & (truth <= found.high)
    return [
        _pair(_correlations(found.estimate, truth), ".3f"),
        _pair(np.sqrt(np.square(found.estimate - truth).mean(axis=0)), ".3f"),
        _pair(covered.mean(axis=0), ".0%"),
        _pair(covered[truth.any(axis=1)].mean(axis=0), ".0%"),
        _pair((found.high - found.low).mean(axis=0), ".2f"),
    ]


def _supervised(job, features, context):
    training, validation, _ = mooring.split(read_cases(job, mooring.Options()), job.seed)
    encoding, fitter = mooring.prepare(training, validation, job)
    network = fitter.inverse(forward=None)
    inputs = {k: torch.tensor(x).float() for k, x in encoding.inputs(features, context).items()}
    return network(**inputs)[0][:, :2].detach().numpy()


def _unexplained(bundle, seed):
    def cases(**how):
        return batches(STRANGE_COUNT, TEST_SEED + 100 + seed, CaseOptions(), **how)

    usual = list(cases())

    def sensed(gain=(1,) * 6, offset=(0,) * 6, order=range(6)):
        gain, offset = np.array(gain)[:, None], np.array(offset)[:, None]
        return [replace(b, motions=b.motions[:, order] * gain + offset) for b in usual]

    oc4 = Floater()
    other = replace(oc4, mass=1.5 * oc4.mass, hydrostatics=0.6 * oc4.hydrostatics)
    conditions = {
        "Nothing unusual": usual,
        "One of the three lines lost": cases(lose_a_line=True),
        "Another platform: 1.5 times the mass, 0.6 the hydrostatic stiffness": cases(floater=other),
        "Heave reads zero": sensed(gain=(1, 1, 0, 1, 1, 1)),
        "Pitch reads double": sensed(gain=(1, 1, 1, 1, 2, 1)),
        "Surge and sway swapped": sensed(order=[1, 0, 2, 3, 4, 5]),
        "Heave reads 0.5 m low": sensed(offset=(0, 0, -0.5, 0, 0, 0)),
        "Heave reads 0.05 m low": sensed(offset=(0, 0, -0.05, 0, 0, 0)),
        "Surge reads 5 m high": sensed(offset=(5, 0, 0, 0, 0, 0)),
    }
    rows = []
    for name, parts in conditions.items():
        truth, features, context = case_columns(parts)
        found = diagnose_cases(bundle, features, context)
        unexplained = found.misfit >= bundle.manifest.thresholds["misfit"]
        misread = ~unexplained & (np.abs(found.estimate - truth) > 0.4).any(axis=1)
        rows.append([name, f"{unexplained.mean():.1%}", f"{misread.mean():.1%}"])
    return Table(
        "mooring: what it cannot explain (simulated)",
        f"The default model for realistic noise, on {STRANGE_COUNT} cases of each condition, over "
        "the whole range of weather and damage.",
        ["Condition", "Reported as unexplained", "Given a coefficient over 0.4 off"],
        rows,
    )


def _replayed(bundle, **options):
    recording = in_one_piece(simulate("mooring", **options))
    return replay(Pipeline("mooring", [Model(bundle)]), recording).events


def _streams(bundle, seed):
    weathers = [(1.0, 7.0, 5.0), (3.0, 10.0, 10.0), (7.0, 12.0, 20.0)]
    runs = [
        {"hs_m": hs, "tp_s": tp, "wind_m_s": wind, "line": line, "seed": TEST_SEED + seed + line}
        for line, (hs, tp, wind) in enumerate(weathers, start=1)
    ]
    false_alarms = sum(len(_replayed(bundle, duration_s=48 * HOUR_S, **run)) for run in runs)
    rows = [["none, for 2 days each", f"False alarms: {false_alarms}", "-"]]
    for fault in ("anchor-drag", "biofouling", "line-loss", "bad-sensor"):
        delays, diagnoses = [], []
        for run in runs:
            events = _replayed(bundle, duration_s=8 * HOUR_S, fault=fault, fault_at_s=HOUR_S, **run)
            after = [event for event in events if event.start_s >= HOUR_S]
            delays.append(f"{(after[0].start_s - HOUR_S) / 60:.0f} min" if after else "missed")
            details = after[0].evidence.details if after else {"diagnosis": "-"}
            line = f" (line {details['anchor_line']})" if "anchor_line" in details else ""
            diagnoses.append(details["diagnosis"].partition(":")[0] + line)
        rows.append([fault, ", ".join(delays), ", ".join(diagnoses)])
    return Table(
        "mooring: in replay (simulated)",
        "The same model on three runs of `rigwatch simulate mooring`: Hs 1, 3 and 7 m in winds of "
        "5, 10 and 20 m/s, with the fault on line 1, 2 and 3. Drag and fouling grow to 0.8 over "
        "four hours, and so pass the alarm class after 120 min. The false-alarm budget is 1 a day. "
        "A drag or fouling alarm long before 120 min is owed to noise, and is no early detection.",
        ["Fault", "Alarm after", "Diagnosis at the peak"],
        rows,
    )


def _simulator():
    floater, rows = Floater(), []
    for path in sorted(dataset("oc4").glob("*.outb")):
        run = read_recording(path)
        poses = run.select(MOTION_CHANNELS).values / TO_CHANNEL_UNITS
        theirs = run.select(["FAIRTEN1", "FAIRTEN2", "FAIRTEN3"]).values
        errors = floater.mooring.tensions_n(poses, intact(len(poses))) / theirs - 1
        figures = errors.mean(0), np.sqrt(np.square(errors).mean(0)), np.abs(errors).max(0)
        rows.append([path.stem, *(_pair(figure, ".1%") for figure in figures)])
    tensions = Table(
        "mooring: the simulator's lines against OpenFAST",
        "The motions of the two OpenFAST runs in `oc4` are imposed on the simulator's lines, and "
        "the fairlead tensions of lines 1, 2 and 3 compared at every sample. "
        "OpenFAST's lines have inertia and drag; these are quasi-static.",
        ["Run", "Mean error", "RMS error", "Worst sample"],
        rows,
    )
    both = zip(MOTIONS, floater.natural_periods_s(), PUBLISHED_PERIODS_S, strict=True)
    periods = Table(
        "mooring: the simulator's natural periods",
        "In still water. The first five references are the OC4 frequencies quoted on NREL's forum "
        "(topic 1730), to which nothing is fitted. The one for yaw has not been checked against a "
        "source.",
        ["Motion", "Simulator (s)", "Published (s)", "Difference"],
        [[name, f"{a:.1f}", f"{b:g}", f"{a / b - 1:+.1%}"] for name, a, b in both],
    )
    return [tensions, periods]
