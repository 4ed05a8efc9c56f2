"""A real bearing run to failure, in snapshots of vibration."""

import numpy as np

from benchmarks.quality.rivals import Ours, train
from benchmarks.quality.table import Table, dataset, over_seeds
from rigwatch.recordings import read_recording

TRAINING_LIFE, HEALTHY_LIFE = (0.1, 0.3), (0.3, 0.45)
_RMS_DEVIATIONS = 3.0
_LASTING_SNAPSHOTS = 3


def snapshots(recording):
    """The first row of each."""
    return np.flatnonzero(np.diff(recording.times, prepend=-np.inf) > 1)


def of_life(recording, shares):
    return recording.between(*(share * recording.times[-1] for share in shares))


def plain_rms(training, recording):
    def rms(part):
        return np.array([rows.std(axis=0) for rows in np.split(part.values, snapshots(part)[1:])])

    healthy = rms(training)
    return (rms(recording) > healthy.mean(axis=0) + _RMS_DEVIATIONS * healthy.std(axis=0)).any(
        axis=1
    )


def try_out(flags, life):
    """`flags` says for each snapshot whether it ended in alarm, and `life` when it was taken."""
    healthy = (life >= HEALTHY_LIFE[0]) & (life < HEALTHY_LIFE[1])
    lasting = np.convolve(flags, np.ones(_LASTING_SNAPSHOTS))[: len(flags)] == _LASTING_SNAPSHOTS
    warned = life[lasting & (life >= HEALTHY_LIFE[1])]
    return flags[healthy].mean(), warned[0] if len(warned) else None, flags[life >= 0.9].mean()


def measure(seeds):
    recording = read_recording(dataset("bearing/bearing1_1.csv.gz"))
    training, firsts = of_life(recording, TRAINING_LIFE), snapshots(recording)
    life, lasts = recording.times[firsts] / recording.times[-1], [*(firsts[1:] - 1), -1]

    def ours(kind, seed):
        return Ours(train(kind, [training], seed)).watch().push(recording).alarmed[lasts]

    flags = {
        "cae": [ours("cae", seed) for seed in seeds],
        "kurtosis": [ours("kurtosis", seeds[0])],
        "Plain RMS": [plain_rms(training, recording)],
    }
    rows = []
    for name, by_seed in flags.items():
        healthy, warned, late = zip(*(try_out(f, life) for f in by_seed), strict=True)
        cells = (
            over_seeds(healthy, ".0%"),
            over_seeds(warned, ".0%", "never"),
            over_seeds(late, ".0%"),
        )
        rows.append([name, *cells])
    method = (
        f"PRONOSTIA bearing 1_1: {len(firsts)} snapshots of 0.1 s over a life of "
        f"{recording.times[-1] / 60:.0f} min. Trained with no options on 10 to 30% of the life, "
        f"with {len(seeds)} seeds for cae; 30 to 45% is taken as healthy, as the data has no "
        f"labels. A warning is {_LASTING_SNAPSHOTS} snapshots in a row that end in alarm. Plain "
        "RMS alarms three standard deviations above either channel's mean in training."
    )
    header = [
        "Detector",
        "Healthy snapshots in alarm",
        "Warns at, of the life",
        "Last tenth in alarm",
    ]
    return [Table("Bearing run to failure", method, header, rows)]
