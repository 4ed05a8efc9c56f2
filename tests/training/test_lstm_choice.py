"""A new bundle has the LSTM only where that catches more, or sooner, or if it is asked for."""

import numpy as np
import pytest

from rigwatch_training import trainer
from tests.support.signals import job_of, recording_of, waves


def result_of(recordings, **options):
    job = job_of("pca-lstm", recordings, measures_sensitivity=False, options=options)
    return trainer.train(job)


def chaotic(seed):
    """Each change is a parabola of the last, so no straight line predicts it."""
    changes = [np.random.default_rng(seed).uniform(0.1, 0.9, 2)]
    for _ in range(11_999):
        changes.append(3.99 * changes[-1] * (1 - changes[-1]))
    levels = np.cumsum(np.array(changes) - 0.53, axis=0)
    levels += np.random.default_rng(seed).normal(0, 0.001, levels.shape)
    return recording_of(100.0, f"chaos-{seed}", a=levels[:, 0], b=levels[:, 1])


def test_waves_need_none_unless_it_is_asked_for():
    runs = [waves(seed, 30) for seed in range(3)]
    left_out, forced = result_of(runs), result_of(runs, lstm=True, epochs=1)
    assert (b"LSTM" in left_out.bundle.onnx, b"LSTM" in forced.bundle.onnx) == (False, True)
    assert "left out" in left_out.card


@pytest.mark.long
def test_it_is_kept_where_it_catches_more():
    runs = [chaotic(seed) for seed in range(3)]
    kept = result_of(runs, epochs=5)
    assert b"LSTM" in kept.bundle.onnx
    assert "So the LSTM is in use" in kept.card
    assert b"LSTM" not in result_of(runs, lstm=False).bundle.onnx
