"""Two real temperatures from the Numenta Anomaly Benchmark, labelled by its authors."""

import numpy as np

from benchmarks.quality.rivals import train
from benchmarks.quality.slow_rivals import mahalanobis
from benchmarks.quality.table import Table, dataset, over_seeds
from rigwatch.backtest.replay import replay
from rigwatch.pipeline.settings import Model
from rigwatch.pipeline.stream import Pipeline
from rigwatch.recordings import read_recording
from rigwatch.recordings.periods import read_periods


def split(name):
    """Return the rows before the first failure, the whole recording, and each window's rows."""
    recording = read_recording(dataset(f"nab/{name}.csv"))
    periods = read_periods(dataset("nab/windows.csv")).of(recording)
    windows = [period.rows(recording, recording.times[0]) for period in periods]
    return recording.between(None, periods[0].start_s), recording, windows


def try_out(alarmed, windows):
    """The share in alarm of later rows outside the windows, the alarms there, and those found."""
    outside = ~np.any(windows, axis=0)
    outside[: windows[0].argmax()] = False
    starts = np.diff(alarmed.astype(int), prepend=0) > 0
    found = [number for number, rows in enumerate(windows, start=1) if (starts & rows).any()]
    return alarmed[outside].mean(), int((starts & outside).sum()), found


def measure(seeds):
    rows = []
    for name in ("machine", "ambient"):
        training, recording, windows = split(name)

        def ours(kind, seed, training=training, recording=recording):
            bundle = train(kind, [training], seed, per_day=None)
            return replay(Pipeline("nab", [Model(bundle)]), recording).alarmed

        flags = {
            "drift": [ours("drift", seeds[0])],
            "lstm-ae": [ours("lstm-ae", seed) for seed in seeds],
            "Mahalanobis distance": [mahalanobis(training.values)(recording.values)],
        }
        for detector, by_seed in flags.items():
            shares, counts, found = zip(*(try_out(f, windows) for f in by_seed), strict=True)
            listed = dict.fromkeys(", ".join(map(str, numbers)) or "none" for numbers in found)
            cells = over_seeds(shares, ".1%"), over_seeds(counts, "d"), "; or ".join(listed)
            rows.append([f"{name}, {len(windows)} windows", detector, *cells])
    method = (
        "Each is trained with no options on what precedes the first failure window: 7 days of a "
        f"machine at 5 min, and 5 months of an office at 1 h. lstm-ae has {len(seeds)} seeds. A "
        "window is found if an alarm starts in it. With one channel, the Mahalanobis distance is "
        "a limit at the 99th percentile of the distance from the training mean."
    )
    header = ["Recording", "Detector", "In alarm outside the windows", "Alarms there", "Found"]
    return [Table("NAB temperatures", method, header, rows)]
