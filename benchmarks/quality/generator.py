"""Real short circuits of a small generator, at 4 kHz."""

import numpy as np

from benchmarks.quality._sites import recordings
from benchmarks.quality.rivals import Ours, plain_rivals, train
from benchmarks.quality.table import Table, over_seeds


def runs(folder):
    return recordings(f"generator/{folder}/*.csv.gz")


def try_out(candidate, tests):
    """Return each fault's delay in s, and the number of files with a trip before theirs."""
    delays_s, early_count = [], 0
    for run in tests:
        first_s, last_s = run.times[run.column("fault") > 0][[0, -1]]
        starts_s = [alarm.start_s for alarm in candidate.watch().push(run).raised]
        early_count += any(start_s < first_s for start_s in starts_s)
        delays_s.append(
            min((s - first_s for s in starts_s if first_s <= s <= last_s), default=np.nan)
        )
    return np.array(delays_s), early_count


def measure(seeds):
    training, tests = runs("train"), runs("test")
    candidates = {"pca-lstm": [Ours(train("pca-lstm", training, seed)) for seed in seeds]}
    candidates |= {name: [rival] for name, rival in plain_rivals(training).items()}
    rows = []
    for name, by_seed in candidates.items():
        delays_s, early = zip(*(try_out(candidate, tests) for candidate in by_seed), strict=True)
        rows.append(
            [
                name,
                over_seeds([np.isfinite(found).sum() for found in delays_s], "d"),
                over_seeds([np.isfinite(found[1::2]).sum() for found in delays_s], "d"),
                over_seeds([1000 * np.nanmedian(found) for found in delays_s], ".0f"),
                over_seeds(early, "d"),
            ]
        )
    method = (
        f"Trained on all 11 channels of {len(training)} healthy stretches of 0.5 s, with "
        f"{len(seeds)} seeds for pca-lstm. A short circuit counts if a trip starts while its "
        "current flows, about 0.12 s (model-labelled). Every second file by name had no part in "
        "the design, and is also counted apart."
    )
    header = ["Detector", f"Caught, of {len(tests)}", f"Of the {len(tests) // 2} kept apart"]
    header += ["Median delay in ms", "Trips before the fault"]
    return [Table("Generator short circuits", method, header, rows)]
