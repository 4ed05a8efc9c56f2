"""Takes the features of the runs that a case table names, as the service would."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rigwatch.backtest.inputs import rate_of
from rigwatch.detect.mooring import features as ft
from rigwatch.detect.mooring.diagnosis import SHORTEST_WINDOW_SAMPLES
from rigwatch.errors import InputError
from rigwatch.recordings import Recording, read_recording
from rigwatch.recordings._units import in_common_units
from rigwatch.samples import Floats
from rigwatch.simulate.mooring.sensors import NOISES
from rigwatch.timetext import duration_text
from rigwatch_training.data import Sources, TrainingData
from rigwatch_training.job import Job
from rigwatch_training.mooring.options import Options

_TRANSIENT_SHARE, _LONGEST_TRANSIENT_S = 0.25, 500.0
_LEAST_RATE_IN_SPLITS = 4


@dataclass(frozen=True)
class Sampling:
    names: tuple[str, ...]  # of the six motions and the context
    units: tuple[str, ...]  # of the motions
    rate_hz: float
    decimation: int
    window_samples: int

    def checked(self, options: Options) -> "Sampling":
        if self.window_samples < SHORTEST_WINDOW_SAMPLES:
            raise InputError(
                f"The window holds {self.window_samples} samples at {self.rate_hz:g} Hz, and a "
                f"spectrum needs {SHORTEST_WINDOW_SAMPLES}. Give longer runs, a longer window_s or "
                "a higher --rate."
            )
        if self.rate_hz < _LEAST_RATE_IN_SPLITS * options.split_hz:
            raise InputError(
                f"At {self.rate_hz:g} Hz there is next to no spectrum above split_hz, "
                f"{options.split_hz:g} Hz. Give a higher --rate or a lower split_hz."
            )
        return self


def measure_runs(
    files: Sequence[Path], context: Floats, names: tuple[str, ...], job: Job, options: Options
) -> tuple[Floats, Floats, Sampling]:
    """Return the features of each run's last window, and its context, both with sensor noise."""
    motion_names = names[: len(ft.MOTIONS)]
    first = read_recording(files[0]).select(motion_names)
    file_rate_hz = rate_of(first)
    usual_hz = ft.RATE_HZ * options.split_hz / ft.SPLIT_HZ
    rate_hz = job.sources.rate_hz or file_rate_hz / max(1, round(file_rate_hz / usual_hz))
    wanted = round((options.window_s or ft.WINDOW_S) * rate_hz)
    windows = []
    for number, path in enumerate(files):
        recording = read_recording(path).select(motion_names) if number else first
        recording = in_common_units(recording, job.sources.units)
        windows.append(_settled(recording, rate_hz, job)[-wanted:].copy())
        job.feedback.progress("Reading runs", number + 1, len(files))

    shortest = int(np.argmin([len(window) for window in windows]))
    length = len(windows[shortest])
    if length < wanted:
        has = f"{files[shortest].name} has {duration_text(length / rate_hz)} after its transient"
        if options.window_s is not None:
            raise InputError(f"{has}, which is less than window_s. Shorten that, or drop the run.")
        job.feedback.note(f"{has}, so that is the window, instead of the published 1,500 s.")
    decimation = round(file_rate_hz / rate_hz)
    sampling = Sampling(names, first.units, rate_hz, decimation, length).checked(options)
    if options.noise == "none":
        job.feedback.note(
            "The runs are used as they are. If they have no sensor noise, real measurements will "
            "come out as unexplained: train with --set noise=realistic for those."
        )

    random = np.random.default_rng(job.seed)
    features, measured = np.empty((len(files), len(ft.FEATURES))), np.empty(context.shape)
    for number, (path, window) in enumerate(zip(files, windows, strict=True)):
        if (motions := ft.bridged(window[-length:])) is None:
            raise InputError(f"{path} misses over 5% of a motion. Mend the run, or drop its row.")
        motions, measured[number] = NOISES[options.noise].of_windows(
            motions[None], context[None, number], random
        )
        features[number] = ft.features_of(motions, rate_hz, options.split_hz)
    return features, measured, sampling


def _settled(recording: Recording, rate_hz: float, job: Job) -> Floats:
    """A run at the model's rate, without its transient."""
    sources = Sources([recording], until_s=job.sources.until_s, rate_hz=rate_hz)
    run = TrainingData(sources, recording.channels).runs[-1]
    from_s = job.sources.from_s
    if from_s is None:
        transient_s = min(_LONGEST_TRANSIENT_S, _TRANSIENT_SHARE * np.ptp(run.times))
        from_s = float(run.times[0] + transient_s)
    return run.values[run.times >= from_s]
