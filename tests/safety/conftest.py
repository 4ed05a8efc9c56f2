import numpy as np
import pytest

from tests.support.model_site import Site, config_of

STOP_OVER_60 = {"channel": "x", "max": 60, "action": "stop"}


@pytest.fixture
def site_with(cleanup):
    def make(bundles=None, **keys):
        site = Site(config_of(**keys), bundles)
        cleanup.callback(site.service.close)
        return site

    return make


@pytest.fixture
def limit_site(site_with):
    """One that stops over 60 on `x`, at 200 Hz."""
    return lambda **keys: site_with(**{"rate_hz": 200, "limits": [STOP_OVER_60]} | keys)


def noise(duration_s, level=50.0, rate_hz=200, seed=0):
    return level + np.random.default_rng(seed).normal(0, 0.1, round(duration_s * rate_hz))
