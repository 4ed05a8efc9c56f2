"""Puts a recording that was read or simulated in pieces back together."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from rigwatch.recordings.recording import Recording


def in_one_piece(pieces: Iterable[Recording]) -> Recording:
    every = list(pieces)
    return replace(
        every[0],
        times=np.concatenate([piece.times for piece in every]),
        values=np.concatenate([piece.values for piece in every]),
        states={
            name: np.concatenate([piece.states[name] for piece in every])
            for name in every[0].states
        },
    )
