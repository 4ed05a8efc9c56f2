"""Real wave-flume loads: healthy runs, one real event, and injected faults."""

from collections import defaultdict

from benchmarks.quality._sites import recordings
from benchmarks.quality.rivals import LIBRARIES, Library, Ours, train, with_published_thresholds
from benchmarks.quality.table import Table, over_seeds
from rigwatch.backtest.inject import Fault, inject

LOADS = ("Fx", "Fy", "Fz", "Mx", "My", "Mz")
EVENT_S = 72.57
FAULT_S = 45.0
# Each fault's settings, and how soon it must be caught.
FAULTS = {
    "step": ({"size": 2.0}, 0.1),
    "dead": ({}, 0.5),
    "gain": ({"size": 2.0, "ramp_s": 5.0}, 5.0),
}


def runs(folder):
    return [run.select(LOADS) for run in recordings(f"flume/{folder}/*.csv")]


def candidates(training, seeds):
    slow = train("drift", training, seeds[0])  # nothing in it is random
    for seed in seeds:
        sudden = train("pca-lstm", training, seed)
        yield "Defaults: pca-lstm, drift, sensor health", Ours(sudden, slow, health=True)
        yield "pca-lstm alone", Ours(sudden)
    seed = seeds[0]
    yield "drift alone", Ours(slow)
    yield "Linear predictor", Ours(train("pca-lstm", training, seed, "linear"))
    for preset in ("1pc", "mpc"):
        bundle = train("pca-lstm", training, seed, preset)
        yield preset.upper(), Ours(bundle)
        yield (
            f"{preset.upper()}, published thresholds",
            Ours(with_published_thresholds(bundle, training)),
        )
    for name, learn in LIBRARIES.items():
        yield name, Library(learn, training, seed)


def try_out(candidate, healthy, event):
    false_trips, caught, blamed = 0, defaultdict(int), 0
    for run in healthy:
        false_trips += len(candidate.watch().push(run.between(None, FAULT_S)).raised)
        for channel in LOADS:
            for kind, (settings, within_s) in FAULTS.items():
                faulty = inject(run, Fault(kind, channel, FAULT_S, **settings))
                raised = candidate.fork().push(faulty.between(FAULT_S, FAULT_S + within_s)).raised
                caught[kind] += bool(raised)
                blamed += bool(raised) and raised[0].evidence.channels[:1] == (channel,)
        false_trips += len(candidate.push(run.between(FAULT_S, None)).raised)
    delays_s = [alarm.start_s - EVENT_S for alarm in candidate.watch().push(event).raised]
    return {
        "false": false_trips + sum(delay_s < -0.1 for delay_s in delays_s),
        "delay_s": next((delay_s for delay_s in delays_s if delay_s >= -0.1), None),
        **{kind: caught[kind] / (len(healthy) * len(LOADS)) for kind in FAULTS},
        "blamed": blamed / sum(caught.values()) if blamed else None,
    }


def measure(seeds):
    training, healthy, (event,) = runs("train"), runs("healthy"), runs("event")
    results = defaultdict(list)
    for name, candidate in candidates(training, seeds):
        results[name].append(try_out(candidate, healthy, event))
        print(name, results[name][-1], flush=True)

    def cell(name, key, form, absent="-"):
        return over_seeds([result[key] for result in results[name]], form, absent)

    rows = [
        [
            name,
            cell(name, "false", "d"),
            cell(name, "delay_s", ".3f", "missed"),
            *(cell(name, kind, ".0%") for kind in FAULTS),
            cell(name, "blamed", ".0%"),
        ]
        for name in results
    ]
    method = (
        f"Trained on the six loads of six runs, with {len(seeds)} seeds for pca-lstm and one for "
        "the rest. False alarms are counted on the eight other healthy runs and before the real "
        "event, a burst of vibration from 72.57 s (model-labelled). Each fault is injected at 45 s "
        "into each load of each healthy run, 48 cases: a step of two standard deviations (of that "
        "load over the next 7.5 s), a dead channel, and a gain that ramps to 2 over 5 s. Blame is "
        "the share of caught faults whose first alarm names the right channel first."
    )
    header = [
        "Detector",
        "False alarms",
        "Real event, delay in s",
        "Step within 0.1 s",
        "Dead within 0.5 s",
        "Ramp before its peak",
        "Right blame",
    ]
    return [Table("Wave flume", method, header, rows)]
