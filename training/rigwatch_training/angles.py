"""Recognises a direction in degrees."""

import numpy as np

from rigwatch.pipeline.wrapping import TURN_DEG as TURN_DEG
from rigwatch.samples import Floats

TURN_SLACK_DEG = 5.0
_WRAP_DEG, _FEWEST_WRAPS = 300.0, 2


def wraps_round(readings: Floats) -> bool:
    """Whether [rows, turbines] fills a turn in degrees and crosses its seam both ways."""
    low, high = np.nanmin(readings), np.nanmax(readings)
    fills_turn = any(
        abs(low - start) < TURN_SLACK_DEG and abs(high - start - TURN_DEG) < TURN_SLACK_DEG
        for start in (0.0, -TURN_DEG / 2)
    )
    steps = np.diff(readings, axis=0)
    wraps = min((steps > _WRAP_DEG).sum(), (steps < -_WRAP_DEG).sum())
    return fills_turn and bool(wraps >= _FEWEST_WRAPS)
