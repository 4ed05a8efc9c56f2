"""The kinds of detector. Each has a module of the same name here and in rigwatch_training."""

from importlib import import_module

import numpy as np

from rigwatch.detect.base import Detector
from rigwatch.detect.bundle import Bundle
from rigwatch.detect.fleet import Fleet
from rigwatch.errors import InputError, suggest

_TRIAL_ROWS = 64

KINDS = {
    "pca-lstm": "pca_lstm",
    "envelope": "_envelope",
    "drift": "drift",
    "kurtosis": "kurtosis",
    "cae": "cae",
    "sea-state-gmm": "sea_state_gmm",
    "lstm-ae": "lstm_ae",
    "mooring": "mooring",
    "normal-behaviour": "normal_behaviour",
}
# What each looks for, as users are told
PURPOSES = {
    "pca-lstm": "sudden changes",
    "envelope": "readings far outside the healthy range",
    "drift": "a slow drift of level or gain",
    "kurtosis": "downtime or hard impacts",
    "cae": "a changed spectrum of vibration",
    "sea-state-gmm": "five-minute means that do not suit each other or the sea",
    "lstm-ae": "sequences unlike the usual ones",
    "mooring": "fouled lines and shifted anchors",
    "normal-behaviour": "output and temperatures that do not suit the conditions",
}


def module_name(kind: str) -> str:
    if kind not in KINDS:
        raise InputError(f"There is no detector kind '{kind}'. {suggest(kind, KINDS)}")
    return KINDS[kind]


def make_detector(bundle: Bundle) -> Detector:
    """Return a detector that has seen no data yet."""
    if bundle.manifest.members:
        return Fleet(bundle, make_detector)
    module = import_module(f"rigwatch.detect.{module_name(bundle.manifest.kind)}")
    detector: Detector = module.DETECTOR(bundle)
    return detector


def check_runs(bundle: Bundle) -> None:
    """Score some made-up rows, so that a manifest at odds with its graph fails now and not live."""
    manifest = bundle.manifest
    values = np.random.default_rng(0).normal(size=(_TRIAL_ROWS, len(manifest.channels)))
    try:
        make_detector(bundle).score(np.arange(_TRIAL_ROWS) / manifest.rate_hz, values)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"This {manifest.kind} bundle does not run ({type(error).__name__}: {error}). "
            "If its manifest was edited, undo that; otherwise retrain it."
        ) from None
