"""Faults of each size and rise time on real flume loads, also at other rates and stamps."""

from dataclasses import replace
from itertools import product

import numpy as np

from benchmarks.quality._sites import recordings
from benchmarks.quality.flume import LOADS
from benchmarks.quality.rivals import Ours, plain_rivals, train
from benchmarks.quality.table import Table, over_seeds
from rigwatch.backtest.inject import Fault, inject

SIZES = (1, 2, 5, 10)
RISES_S = (0.0, 0.05, 0.25, 1.0, 3.0)
STARTS = ((38.0, -1), (45.0, 1))  # in s, with the sign
GRACE_S = 0.5
RISE_HEADER = [f"{rise_s:g} s" if rise_s else "One sample" for rise_s in RISES_S]


def try_out(candidate, healthy, sizes):
    """Return the false trips, the share of time in alarm, and the share caught by size and rise."""
    caught = np.zeros((len(sizes), len(RISES_S)))
    for run, (at_s, sign) in product(healthy, STARTS):
        candidate.watch().push(run.between(None, at_s))
        ahead = run.between(at_s - 1, at_s + 8)
        for (row, size), (column, rise_s), load in product(
            enumerate(sizes), enumerate(RISES_S), LOADS
        ):
            faulty = inject(ahead, Fault("step", load, at_s, size=sign * size, rise_s=rise_s))
            outcome = candidate.fork().push(faulty.between(at_s, at_s + rise_s + GRACE_S))
            caught[row, column] += bool(outcome.raised)
    outcomes = [candidate.watch().push(run) for run in healthy]
    return (
        sum(len(outcome.raised) for outcome in outcomes),
        np.concatenate([outcome.alarmed for outcome in outcomes]).mean(),
        caught / (len(healthy) * len(STARTS) * len(LOADS)),
    )


def rows_of(name, by_seed, healthy, sizes):
    trips, alarmed, caught = zip(*(try_out(c, healthy, sizes) for c in by_seed), strict=True)
    print(name, trips, caught[0].round(2).tolist(), flush=True)
    first = [name, over_seeds(trips, "d"), over_seeds(alarmed, ".1%")]
    return [
        [
            *(first if size == sizes[0] else [""] * 3),
            str(size),
            *(over_seeds(c, ".0%") for c in row),
        ]
        for size, row in zip(sizes, np.moveaxis(caught, 0, -1), strict=True)
    ]


def loads(run):
    return run.select(LOADS)


def roughly_sent(run):
    random = np.random.default_rng(0)
    jittered = replace(loads(run), times=run.times + random.uniform(-1e-3, 1e-3, len(run.times)))
    return jittered.rows(random.random(len(run.times)) > 0.02)


def thinned(step):
    return lambda run: loads(run).rows(np.arange(len(run.times)) % step == 0)


# Each changes the runs to train on, and those to try.
VARIANTS = {
    "All 12 channels": (lambda run: run, lambda run: run),
    "100 Hz": (thinned(2), thinned(2)),
    "50 Hz": (thinned(4), thinned(4)),
    "1 ms of jitter, 2% of samples lost": (loads, roughly_sent),
}


def measure(seeds):
    training, healthy = (recordings(f"flume/{folder}/*.csv") for folder in ("train", "healthy"))
    six = [loads(run) for run in training]
    candidates = {"pca-lstm": [Ours(train("pca-lstm", six, seed)) for seed in seeds]}
    candidates |= {name: [rival] for name, rival in plain_rivals(six).items()}
    sweep = [
        row
        for name, by_seed in candidates.items()
        for row in rows_of(name, by_seed, [loads(run) for run in healthy], SIZES)
    ]
    varied = []
    for name, (for_training, for_trial) in VARIANTS.items():
        candidate = Ours(train("pca-lstm", [for_training(run) for run in training], seeds[0]))
        varied += rows_of(name, [candidate], [for_trial(run) for run in healthy], (5,))
    method = (
        "The same split. An offset of so many standard deviations builds over each rise time, "
        "downwards from 38 s and upwards from 45 s, in each load of each healthy run: 96 cases a "
        f"cell. It counts if a new alarm starts within {GRACE_S:g} s of its full size. pca-lstm "
        f"has {len(seeds)} seeds. The autoregression predicts from the last 20 levels and takes "
        "the Mahalanobis norm of its error, as it is or as a mean of 20 samples."
    )
    header = ["False trips", "Healthy time in alarm", "Size", *RISE_HEADER]
    return [
        Table("Wave flume: size and rise time", method, ["Detector", *header], sweep),
        Table(
            "Wave flume: other channels, rates and stamps",
            "The same faults, for pca-lstm with one seed. The 12 channels add the wave maker and "
            "five wave probes. The lower rates keep every second or fourth sample.",
            ["Data", *header],
            varied,
        ),
    ]
