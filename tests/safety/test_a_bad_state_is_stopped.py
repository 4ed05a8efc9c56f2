"""The envelope in the service: a run's levels outlast whatever happens to the service."""

import numpy as np
import pytest

from tests.support.model_site import BOUNDS_RIG, blocks, config_of, rig_run


def creeping_weight(duration_s):
    """By the end it has moved just beyond the bound, of about 1 N, and no half of it does."""
    run = rig_run(duration_s)
    run["Fz"] += 1.25 * np.clip(np.linspace(-0.2, 1.2, len(run["Fz"])), 0, 1)
    return run


@pytest.mark.parametrize("mishap", ["hole", "reload", "restart"])
@pytest.mark.parametrize("is_dated", [False, True])
def test_a_runs_levels_survive(site_with, mishap, is_dated):
    site = site_with(detectors=[BOUNDS_RIG])
    sent = blocks(creeping_weight(24), rows=20, stamp=lambda s: s + is_dated * site.start_epoch_s)
    site.run(14, [message for message in sent if not 12 < message[0] < 14])
    assert not site.stops
    if mishap == "reload":
        site.service.reload(config_of(detectors=[BOUNDS_RIG], max_lag_s=0.9))
    elif mishap == "restart":
        site.service.kill()
        site.service.start(config_of(detectors=[BOUNDS_RIG]))
    assert site.run(24).stops[0]["channels"] == ["Fz"]


@pytest.mark.parametrize(("pause_s", "is_dated"), [(3, False), (45, True)])
def test_another_run_after_a_restart_has_levels_of_its_own(site_with, pause_s, is_dated):
    site, second = site_with(detectors=[BOUNDS_RIG]), rig_run(5)
    second["Fz"] += 3
    site.run(6, blocks(rig_run(5), stamp=lambda s: s + is_dated * site.start_epoch_s))
    site.service.kill()
    site.service.clock.steady_s += pause_s
    site.service.start(config_of(detectors=[BOUNDS_RIG]))
    first_s = site.time_s
    sent = blocks(second, stamp=lambda s: s + is_dated * (site.start_epoch_s + first_s))
    site.run(first_s + 5, [(first_s + at_s, *message) for at_s, *message in sent])
    assert not site.stops
    assert site.permitted(first_s + 4)
