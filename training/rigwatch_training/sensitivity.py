"""Measures the smallest fault that a calibrated model catches, by channel and by rise time."""

import numpy as np

from rigwatch.detect.bundle import Bundle
from rigwatch.detect.registry import make_detector
from rigwatch.timetext import duration_text
from rigwatch_training._smallest import SIZES_IN_SIGMA, smallest_caught
from rigwatch_training.card import rough_amount, table
from rigwatch_training.data import TrainingData
from rigwatch_training.job import Feedback
from rigwatch_training.trials import Place, places

_PLACES = 10
_RISES_S = (0.05, 0.25, 1.0, 3.0)
_GRACE_S, _MOST_GRACE_SHARE = 0.5, 0.1  # of the longest run


def smallest_faults(bundle: Bundle, data: TrainingData, feedback: Feedback) -> str:
    """Return a section for the model card; empty for a kind that does not look for offsets."""
    manifest, detector = bundle.manifest, make_detector(bundle)
    if detector.step_response_s is None:
        return ""
    runs, rate_hz = data.runs, manifest.rate_hz
    grace_rows = min(_GRACE_S * rate_hz, _MOST_GRACE_SHARE * max(len(run.times) for run in runs))
    grace_rows = round(max(grace_rows, detector.step_response_s * rate_hz))
    rises = {1: "One sample"}
    for rise_s in _RISES_S:
        rises.setdefault(max(round(rise_s * rate_hz), 1), f"{rise_s:g} s")
    # The places that have room for the longest rise serve the shorter ones too.
    tried: list[Place] = []
    trials = {}
    for rise_rows in sorted(rises, reverse=True):
        tried = trials[rise_rows] = tried or places(bundle, runs, _PLACES, rise_rows + grace_rows)
    if not tried:
        return "The runs are too short to measure the smallest fault that it catches."
    sigmas = np.nanstd(np.concatenate([run.values for run in runs]), axis=0)
    lines = []
    for column, channel in enumerate(manifest.channels):
        feedback.progress("Measuring sensitivity", column + 1, len(manifest.channels))
        sizes, cells = SIZES_IN_SIGMA * (sigmas[column] or 1.0), []
        for rise_rows, tried in sorted(trials.items()):
            shape = np.zeros((rise_rows + grace_rows, len(sigmas)))
            shape[:, column] = np.minimum(np.arange(1, len(shape) + 1) / rise_rows, 1)
            if not tried:
                cells.append("runs too short")
            elif found := smallest_caught(tried, shape, sizes):
                size, delay_rows = found
                when = f"after {duration_text(delay_rows / rate_hz)}" if delay_rows else "at once"
                cells.append(f"{rough_amount(size, channel.unit)}, {when}")
            else:
                cells.append("none")
        lines.append([channel.name, rough_amount(sigmas[column], channel.unit), *cells])
    return (
        "## Smallest fault caught\n\nAn offset that builds over each rise time was added at up to "
        f"{_PLACES} places in the healthy data, up and down by turns. Each cell is the smallest "
        f"that reached the threshold within {duration_text(grace_rows / rate_hz)} of its full size "
        "at nine places in ten, and the median time from its start.\n\n"
    ) + table(["Channel", "Standard deviation", *rises.values()], lines)


smallest_steps = smallest_faults  # its released name
