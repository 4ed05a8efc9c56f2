"""The simulated 1:50 rig: its healthy life, its faults, and the paper's ramps."""

from collections import Counter, defaultdict
from itertools import product

import numpy as np

from benchmarks.quality.rivals import (
    Ours,
    plain_rivals,
    train,
    with_published_thresholds,
)
from benchmarks.quality.table import Table, over_seeds
from rigwatch.backtest.inject import Fault, inject
from rigwatch.backtest.metrics import measure as measure_rows
from rigwatch.backtest.replay import replay
from rigwatch.pipeline.settings import Model
from rigwatch.pipeline.stream import Pipeline
from rigwatch.recordings._pieces import in_one_piece
from rigwatch.simulate.rig import Options, varied_run
from rigwatch.simulate.scenario import simulate

SPEEDS = (0.88, 1.0, 1.12, 1.25, 1.38, 1.51)  # of the training speed
RUN_S, RUNS_A_SPEED = 600, 24
VARIED_TRAINING_SEEDS, VARIED_SEEDS = range(2, 8), range(40_000, 40_060)
FAULTS_AT_S = (20.0, 31.3, 42.7)
# A column's heading, then the fault, its rise time, and how long after its start it may be caught.
FAULTS = {
    "Generator lost": ("generator-loss", 0.0, 0.5),
    **{f"Fade, {s:g} s": ("generator-fade", s, 0.5) for s in (0.2, 0.5, 1.0, 2.0, 3.0)},
    "Imbalance, 3 s": ("growing-imbalance", 3.0, 3.5),
    "Pitch, 3 s": ("pitch-runaway", 3.0, 3.5),
    "Mount, 3 s": ("loose-mount", 3.0, 3.5),
}
PRESET_TRAINING_S = 120  # two pitch cycles; the published network is slow to train
RAMPS_PER_STEP = (0.0025, 0.005, 0.01)
CRITERIA = ("dE-and-E", "dE-or-E")


def recorded(options):
    return in_one_piece(simulate("rig", **options.model_dump()))


def run(speed, seed, duration_s, **fault):
    rpm = speed * Options().speed_rpm
    return recorded(Options(speed_rpm=rpm, seed=seed, duration_s=duration_s, **fault))


def healthy_table(candidates, runs_a_speed):
    """`candidates` maps a name to one candidate for each seed; slow ones see fewer runs."""
    trips, alarmed = Counter(), defaultdict(list)

    def try_out(part, recording, names):
        for name in names:
            for seed, candidate in enumerate(candidates[name]):
                outcome = candidate.watch().push(recording)
                trips[part, name, seed] += len(outcome.raised)
                alarmed[part, name, seed].append(outcome.alarmed.mean())

    for number in range(RUNS_A_SPEED):
        names = [name for name in candidates if number < runs_a_speed[name]]
        for index, speed in enumerate(SPEEDS):
            try_out("steady", run(speed, 10_000 + 100 * index + number, RUN_S), names)
        print(f"{number + 1} h:", dict(+trips), flush=True)
    for seed in VARIED_SEEDS:
        try_out("varied", recorded(varied_run(seed)), candidates)

    def cells(part, name):
        keys = [(part, name, seed) for seed in range(len(candidates[name]))]
        return [
            over_seeds([trips[key] for key in keys], "d"),
            over_seeds([np.mean(alarmed[key]) for key in keys], ".1%"),
        ]

    rows = [
        [
            name,
            str(len(by_seed)),
            f"{runs_a_speed[name] * len(SPEEDS) * RUN_S / 3600:g}",
            *cells("steady", name),
            *cells("varied", name),
        ]
        for name, by_seed in candidates.items()
    ]
    method = (
        f"Trained on 350 s at a steady 85 rpm and on {len(VARIED_TRAINING_SEEDS)} varied runs of "
        "2 minutes. A varied run is drawn at random: it spins up, meets waves of up to 0.15 m, and "
        "is commanded to another speed (70 to 105 rpm) and wind (3.2 to 4.2 m/s) within 10 s. It "
        f"is tried on {len(VARIED_SEEDS)} other such runs, and on steady runs of 10 minutes at six "
        "speeds from 12% below to 51% above 85 rpm. 1PC and MPC train on the first "
        f"{PRESET_TRAINING_S} s of the steady run."
    )
    header = ["Detector", "Seeds", "Steady hours", "Trips", "In alarm"]
    header += ["Trips in varied runs", "In alarm"]
    return Table("Turbine rig, healthy (simulated)", method, header, rows)


def fault_table(candidates):
    def cell(by_seed, cases):
        delays_s = np.array(
            [
                [
                    min((a.start_s - at_s for a in raised if a.start_s >= at_s), default=np.inf)
                    for at_s, recording in cases
                    for raised in [candidate.watch().push(recording).raised]
                ]
                for candidate in by_seed
            ]
        )
        caught = over_seeds(np.isfinite(delays_s).mean(axis=1), ".0%")
        known = delays_s[np.isfinite(delays_s)]
        return f"{caught}, {known.max():.2f} s" if len(known) else caught

    columns = []
    for fault, rise_s, within_s in FAULTS.values():
        cases = [
            (at_s, run(speed, seed, at_s + within_s, fault=fault, fault_at_s=at_s, rise_s=rise_s))
            for seed, (speed, at_s) in enumerate(product(SPEEDS, FAULTS_AT_S), 20_000)
        ]
        columns.append([cell(by_seed, cases) for by_seed in candidates.values()])
    method = (
        f"The same models. Each fault starts {len(FAULTS_AT_S)} times at each of the six speeds, "
        "and builds over the time given; the speed controller fights the fade. A cell is the share "
        "caught, and the longest delay among those, from the fault's start. The generator's faults "
        "count within 0.5 s, and the others within 3.5 s. A detector that was in alarm already "
        "catches nothing, and one that trips often catches some by chance."
    )
    rows = [[name, *cells] for name, *cells in zip(candidates, *columns, strict=True)]
    return Table("Turbine rig, faults (simulated)", method, ["Detector", *FAULTS], rows)


def ramp_table(bundles, drift):
    healthy = run(1.0, 30_000, 350).between(100, None)
    ramps = [
        inject(
            healthy,
            Fault("triangle", "My", 225.0, size=1 + step * 25 * healthy.rate_hz, ramp_s=25.0),
        )
        for step in RAMPS_PER_STEP
    ]

    def cell(by_seed, ramp):
        found = []
        for bundle in by_seed:
            over = replay(Pipeline("study", [Model(bundle)]), ramp).score >= 1
            found.append(measure_rows(ramp.times, over, ramp.column("fault"), ramp.times[over]))
        delays_s = [metrics.delays_s[0] if metrics.delays_s else None for metrics in found]
        f1s = [metrics.f1 for metrics in found]
        return f"{over_seeds(f1s, '.2f')}, {over_seeds(delays_s, '.2f', 'missed')}"

    def under(bundle, criterion):
        settings = bundle.manifest.preprocessing | {"criterion": criterion}
        return bundle.changed(preprocessing=settings)

    rows = [
        [name, criterion, *(cell([under(b, criterion) for b in by_seed], ramp) for ramp in ramps)]
        for name, by_seed in bundles.items()
        for criterion in (CRITERIA[:1] if name == "pca-lstm" else CRITERIA)
    ]
    rows.append(["drift", "", *(cell([drift], ramp) for ramp in ramps)])
    method = (
        "The gain of My grows by 0.25, 0.5 or 1% a sample from 225 s, peaks at 250 s and is back "
        "to 1 at 275 s, as in the pca-lstm paper; at 200 Hz the peaks are 13.5, 26 and 51. Each "
        "cell is the F1 of the samples at or over the threshold, and the delay to the first "
        "in s. pca-lstm is the three models above; the others are trained on the steady run."
    )
    header = ["Detector", "Criterion", *(f"{step:.2%} a sample" for step in RAMPS_PER_STEP)]
    return Table("Gain ramps on the rig (simulated)", method, header, rows)


def measure(seeds):
    steady = [run(1.0, 1, 350)]
    training = steady + [recorded(varied_run(seed)) for seed in VARIED_TRAINING_SEEDS]
    defaults = [train("pca-lstm", training, seed) for seed in seeds]
    candidates = {"pca-lstm": [Ours(bundle) for bundle in defaults]}
    candidates["pca-lstm, trained on the steady run alone"] = [Ours(train("pca-lstm", steady, 0))]
    runs_a_speed = dict.fromkeys(candidates, RUNS_A_SPEED)
    candidates |= {name: [rival] for name, rival in plain_rivals(training).items()}
    ramp_bundles = {"pca-lstm": defaults}
    for preset in ("1pc", "mpc"):
        bundle = train("pca-lstm", [steady[0].between(None, PRESET_TRAINING_S)], 0, preset)
        candidates[preset.upper()] = [Ours(bundle)]
        name = f"{preset.upper()}, published thresholds"
        ramp_bundles[name] = [with_published_thresholds(bundle, steady)]
    runs_a_speed = dict.fromkeys(candidates, 1) | runs_a_speed
    return [
        healthy_table(candidates, runs_a_speed),
        fault_table(candidates),
        ramp_table(ramp_bundles, train("drift", steady, 0)),
    ]
