"""The kernels against the naive detectors, and against what b080341 scored and remembered."""

import copy
from itertools import pairwise
from pathlib import Path

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from rigwatch.cluster.memory import Snapshot
from rigwatch.detect.bundle import load_bundle
from rigwatch.detect.graph import Graph
from rigwatch.detect.pca_lstm.settings import Settings
from rigwatch.detect.registry import make_detector
from rigwatch.simulate.scenario import simulate
from tests.kernels import naive

MODELS = Path(__file__).parents[2] / "models"
STORED = Path(__file__).parents[1] / "stored" / "fixtures" / "pca-lstm-v1-mishaps"
SNAPSHOT_ROW = 1498  # within a hole, and within a hop


@pytest.fixture(scope="module")
def released():
    """A run with holes, wild readings, steps and a ramp, and b080341's table for each bundle."""
    with np.load(STORED / "scores.npz") as arrays:
        return {name: array.astype(np.float64) for name, array in arrays.items()}


def rig_values(bundle, duration_s):
    run = next(simulate("rig", duration_s=duration_s, seed=3))
    return run.select(bundle.manifest.channel_names).values


def table_of(detector, values, cuts=None):
    edges = sorted({0, *(range(0, len(values), 500) if cuts is None else cuts), len(values)})
    parts = [detector.score(np.zeros(b - a), values[a:b]) for a, b in pairwise(edges)]
    return np.vstack([np.column_stack([s.score, *s.statistics.values(), s.blame]) for s in parts])


@pytest.mark.parametrize("folder", [MODELS / "rig", STORED / "default"], ids=["lstm", "linear"])
def test_pca_lstm_is_its_equations(folder):
    bundle = load_bundle(folder)
    values, thresholds = rig_values(bundle, 24), bundle.manifest.thresholds
    jump = 0.9 * Settings(**bundle.manifest.preprocessing).slow.wild_changes[1]
    values[1000:, 1] += jump * np.minimum(np.arange(len(values) - 1000) + 1, 8) / 1.3
    found = table_of(make_detector(bundle), values)

    error, change, blame = naive.next_sample(bundle, values)
    slow = naive.slow_scales(bundle, values)
    slow = np.concatenate([np.nan * slow[:1].repeat(3, axis=0), slow.repeat(4, axis=0)[:-3]])
    fast = np.minimum(error / thresholds["E"], change / thresholds["dE"])
    score = np.fmax.reduce([fast, *slow[..., 2].T])
    expected = np.column_stack([score, error, change, slow[..., 0], slow[..., 1]])
    assert (slow[1000:1100, :, 2] > 1).any()
    assert np.isfinite(expected[-1]).all()
    assert_allclose(found[:, : expected.shape[1]], expected, rtol=1e-4, atol=1e-3)
    leads = fast == score
    assert_allclose(found[leads, expected.shape[1] :], blame[leads], rtol=1e-3, atol=1e-4)


def test_the_envelope_is_its_equations_and_its_graph():
    bundle = load_bundle(MODELS / "rig-envelope")
    values = rig_values(bundle, 5)
    values[:, 0] *= 1.9  # beyond the healthy range, where moves are allowed more
    values[300:, 2] += np.linspace(0, 2, 700) * values[:, 2].std()
    values[100, 1], values[200:203, 3], values[500:560] = 1e6, np.nan, np.nan
    expected = naive.envelope(bundle, values)
    assert 0.1 < np.nanmax(expected[:, 1]) < 1
    assert_allclose(table_of(make_detector(bundle), values)[:, 1:3], expected, rtol=1e-9)


@pytest.mark.parametrize("name", ["default", "mpc"])
def test_a_released_bundle_scores_as_it_did_through_every_mishap(released, name):
    found = table_of(make_detector(load_bundle(STORED / name)), released["values"])
    assert_allclose(found, released[name], rtol=1e-4, atol=1e-3)


def test_a_released_snapshot_is_taken_over_and_written_alike(released):
    bundle, values = load_bundle(STORED / "default"), released["values"]
    snapshot = msgspec.msgpack.decode((STORED / "snapshot.bin").read_bytes(), type=Snapshot)
    stored, taker, stayer = snapshot.memories["rig/pca-lstm"], *map(make_detector, [bundle] * 2)
    table_of(taker, values[SNAPSHOT_ROW - 101 : SNAPSHOT_ROW])
    taker.recall(stored)
    found = table_of(taker, values[SNAPSHOT_ROW:])
    expected, first = released["default"][SNAPSHOT_ROW:], np.isfinite(found[:, 2]).argmax()
    found[first, 2] = expected[first, 2]  # no snapshot holds the E that this dE is measured from
    assert_allclose(found, expected, rtol=1e-4, atol=1e-3)
    table_of(stayer, values[:SNAPSHOT_ROW])
    for own, theirs in zip(stayer.memory(), stored, strict=True):
        assert_allclose(own, theirs, rtol=1e-6, atol=1e-9)


@settings(max_examples=15)
@given(cuts=st.sets(st.integers(1, 3199), max_size=30), single=st.integers(0, 3100))
def test_samples_blocks_and_copies_give_the_very_same_numbers(released, cuts, single):
    bundle, values = load_bundle(STORED / "default"), released["values"]
    detector = make_detector(bundle)
    before = table_of(detector, values[: single + 1], {cut for cut in cuts if cut <= single})
    twin = copy.deepcopy(detector)
    table_of(detector, -values)
    after = table_of(twin, values[single + 1 :], range(99))
    assert_array_equal(np.vstack([before, after]), table_of(make_detector(bundle), values))


def test_a_model_without_a_network_runs_no_graph_for_a_sample(released, monkeypatch):
    detector = make_detector(load_bundle(STORED / "default"))
    monkeypatch.delattr(Graph, "run_for")
    detector.prepare()
    assert np.nanmax(table_of(detector, released["values"])[:, 0]) > 1


@pytest.mark.parametrize("folder", ["rig", "rig-envelope", "rig-drift"])
def test_a_kernel_is_given_only_rows_that_fit_it(folder):
    bundle = load_bundle(MODELS / folder)
    whole = (1000 * rig_values(bundle, 12)).astype(np.int32)
    expected = table_of(make_detector(bundle), whole.astype(np.float64))
    for values in (whole, np.asfortranarray(whole, np.float32)):
        assert_allclose(table_of(make_detector(bundle), values), expected, rtol=1e-9)
    with pytest.raises(ValueError, match=r"shape"):
        table_of(make_detector(bundle), whole[:, :-1])


def test_the_released_parts_still_make_the_whole(released):
    from rigwatch.detect.pca_lstm.next_sample import NextSample
    from rigwatch.detect.pca_lstm.slow_errors import SlowErrors
    from rigwatch.detect.pca_lstm.slow_judge import SlowJudge
    from rigwatch.detect.pca_lstm.slow_scales import SlowScales

    bundle, values, table = load_bundle(STORED / "default"), released["values"], released["default"]
    own = Settings(**bundle.manifest.preprocessing)
    complete = ~np.isnan(values).any(axis=1)
    fast = table_of(NextSample(bundle, own), values)
    slow = SlowScales(bundle, own.slow, own.criterion).push(values)
    found = np.column_stack([fast[:, 1:3], slow[:, 2:10]])
    assert_allclose(found[complete], table[complete, 1:11], rtol=1e-4, atol=1e-3)

    calm = rig_values(bundle, 8)
    calm[0] = np.nan
    errors = SlowErrors(bundle.graph, own.slow.predictors, 3).push(calm)
    by_hop = SlowJudge(bundle.manifest, own.slow, own.criterion).push(*errors)
    assert np.isfinite(by_hop[-1]).all()
    assert_allclose(by_hop, SlowScales(bundle, own.slow, own.criterion).push(calm)[3::4])
