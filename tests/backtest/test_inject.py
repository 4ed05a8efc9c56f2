import numpy as np
import pytest

from rigwatch.backtest.inject import Fault, inject
from tests.support.signals import recording_of, waves

RECORDING = recording_of(1, a=[1, 2, 3, 4, 5, 6, 7], b=[9] * 7)


@pytest.mark.parametrize(
    ("kind", "settings", "expected", "labelled"),
    [
        ("step", {"size": 10, "absolute": True, "duration_s": 2}, [1, 2, 13, 14, 5, 6, 7], 2),
        ("gain", {"size": 3, "ramp_s": 2}, [1, 2, 3, 8, 15, 18, 21], 5),
        ("triangle", {"size": 3, "ramp_s": 2}, [1, 2, 3, 8, 15, 12, 7], 4),
        ("drift", {"size": 8, "absolute": True}, [1, 2, 3, 6, 9, 12, 15], 5),
        ("spike", {"size": -5, "absolute": True}, [1, 2, -2, 4, 5, 6, 7], 1),
        ("step", {"size": 8, "absolute": True, "rise_s": 2}, [1, 2, 3, 8, 13, 14, 15], 5),
        ("step", {"size": -1, "absolute": True, "rise_s": 0}, [1, 2, 2, 3, 4, 5, 6], 5),
        ("gain", {"size": 3, "rise_s": 2}, [1, 2, 3, 8, 15, 18, 21], 5),
        ("dead", {"rise_s": 2}, [1, 2, 3, 2, 0, 0, 0], 5),
        ("dead", {}, [1, 2, 0, 0, 0, 0, 0], 5),
        ("stuck", {"duration_s": 3}, [1, 2, 3, 3, 3, 6, 7], 3),
        ("swap", {"other_channel": "b"}, [1, 2, 9, 9, 9, 9, 9], 5),
    ],
)
def test_each_fault_changes_its_rows_and_labels_them(kind, settings, expected, labelled):
    faulty = inject(RECORDING, Fault(kind, "a", 2.0, **settings))
    assert faulty.column("a").tolist() == expected
    assert faulty.column("b").tolist() == ([9, 9, 3, 4, 5, 6, 7] if kind == "swap" else [9] * 7)
    assert faulty.column("fault").tolist() == [0, 0] + [1] * labelled + [0] * (5 - labelled)


def test_sizes_are_in_standard_deviations_of_the_next_seconds():
    healthy = waves(0)
    sigma = healthy.between(45, 52.5).column("Fx").std()
    step, noise = (
        inject(healthy, Fault(kind, "Fx", 45.0)).column("Fx") - healthy.column("Fx")
        for kind in ("step", "noise")
    )
    np.testing.assert_allclose(step[4500:], 2 * sigma)
    assert noise[4500:].std() == pytest.approx(sigma, rel=0.05)


def test_a_second_fault_adds_to_the_labels():
    twice = inject(inject(RECORDING, Fault("dead", "a", 1.0, 1.0)), Fault("dead", "b", 5.0))
    assert twice.column("fault").tolist() == [0, 1, 0, 0, 0, 1, 1]
