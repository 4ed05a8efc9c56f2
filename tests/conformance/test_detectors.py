"""The promises that every registered detector keeps."""

import json
import math
from dataclasses import replace
from importlib import import_module
from itertools import pairwise

import numpy as np
import pytest

from rigwatch.backtest.inputs import input_columns
from rigwatch.detect.bundle import load_bundle, save_bundle
from rigwatch.detect.registry import KINDS, make_detector
from rigwatch.dsp.ring import MAX_BLOCK_ROWS
from rigwatch.errors import InputError
from rigwatch.recordings import Recording
from rigwatch_training import trainer
from rigwatch_training.export import check_export
from tests.support.signals import replayed


def _all_cases():
    for kind, module in KINDS.items():
        for case in import_module(f"tests.conformance.cases.{module}").CASES:
            name = f"{kind}-{case.name}"
            yield pytest.param(case, id=name, marks=pytest.mark.xdist_group(name))


class Subject:
    def __init__(self, case, folder):
        self.case = case
        self.result = trainer.train(case.job(folder))
        self.bundle = case.with_room(self.result.bundle)
        self.recording = case.recording()
        self.times = self.recording.times
        self.values = input_columns(self.recording, self.bundle.manifest.channels)
        self.middle = len(self.times) // 2
        self.expected = self.run()

    def run(self, values=None, cuts=(), bundle=None, detector=None):
        """Return the score and every statistic as the columns of one array."""
        values = (self.values if values is None else values).copy()
        values.flags.writeable = False
        detector = detector or make_detector(bundle or self.bundle)
        edges = sorted({*range(0, len(values), MAX_BLOCK_ROWS), *cuts, len(values)})
        parts = []
        for start, stop in pairwise(edges):
            scores = detector.score(self.times[start:stop], values[start:stop])
            assert scores.blame.shape == (stop - start, values.shape[1])
            parts.append(np.column_stack([scores.score, *scores.statistics.values()]))
        return np.concatenate(parts)

    def with_holes(self):
        values = self.values.copy()
        random = np.random.default_rng(0)
        values[random.integers(self.middle, size=4), random.integers(values.shape[1], size=4)] = (
            np.nan
        )
        values[self.middle // 2 : self.middle // 2 + 2] = np.nan
        values[self.middle // 3 : self.middle // 3 + 12, 0] = np.nan
        return values


@pytest.fixture(scope="module", params=_all_cases())
def subject(request, tmp_path_factory):
    return Subject(request.param, tmp_path_factory.mktemp("case"))


def assert_same(actual, expected):
    """Equal but for single-precision rounding, which depends on the size of a batch."""
    sizes = np.nanmedian(np.abs(np.vstack([expected, np.full(expected.shape[1], 1e-9)])), axis=0)
    np.testing.assert_allclose(
        actual / (sizes + 1e-9), expected / (sizes + 1e-9), rtol=1e-4, atol=1e-3
    )


def test_it_is_quiet_when_healthy_and_alarms_on_the_fault(subject):
    score = subject.expected[:, 0]
    # A case without these margins would pass or fail by the processor's rounding.
    assert np.nanmax(score[: subject.middle]) < 0.9
    assert np.nanmax(score[subject.middle :]) > 1.2
    kind = subject.bundle.manifest.kind
    events = [e for e in replayed(subject.recording, subject.bundle).events if e.detector == kind]
    assert events[0].start_s >= subject.times[subject.middle]
    assert events[0].evidence.channels


def test_warming_up_is_not_scored_and_lasts_no_longer_than_it_says(subject):
    scored = ~np.isnan(subject.expected[:, 0])
    assert not scored[0]
    waited_s = subject.times[scored.argmax()] - subject.times[0]
    assert waited_s <= make_detector(subject.bundle).warm_up_s * 1.001


@pytest.mark.parametrize("holes", [False, True])
def test_any_cutting_into_blocks_gives_the_same_result(subject, holes):
    values = subject.with_holes() if holes else subject.values
    cuts = np.random.default_rng(1).integers(len(values), size=150).tolist()
    one_by_one = [*range(100), *range(subject.middle // 2 - 20, subject.middle // 2 + 60)]
    # Blocks of one length, since a slow detector reuses its scores for those until it has news.
    cuts += [*one_by_one, *range(subject.middle, len(values), max(5, len(values) // 600))]
    assert_same(subject.run(values, [cut for cut in cuts if cut > 0]), subject.run(values))


def test_no_score_depends_on_a_later_sample(subject):
    for row in (subject.middle, subject.middle * 3 // 4 + 1):
        values = subject.values.copy()
        values[row:] = values[row:][::-1] * 3 + 1
        assert_same(subject.run(values)[:row], subject.expected[:row])


def test_a_restart_forgets_the_past(subject):
    detector = make_detector(subject.bundle)
    subject.run(subject.values[::-1][:-7] * 2, detector=detector)
    detector.restart()
    assert_same(subject.run(detector=detector), subject.expected)


def test_the_onnx_graph_equals_the_source_model(subject):
    assert all(len(batch) >= 8 for batch in subject.result.source.inputs.values())
    check_export(subject.bundle.graph, subject.result.source)


def test_a_saved_bundle_scores_the_same(subject, tmp_path):
    save_bundle(subject.bundle, tmp_path / "model", subject.result.card)
    loaded = load_bundle(tmp_path / "model")
    assert loaded.manifest.training_data
    np.testing.assert_array_equal(subject.run(bundle=loaded), subject.expected)


def test_the_same_seed_trains_the_same_bundle(subject, tmp_path):
    again = trainer.train(subject.case.job(tmp_path)).bundle
    assert again.onnx == subject.bundle.onnx
    assert again.manifest.thresholds == subject.result.bundle.manifest.thresholds


def test_missing_values_neither_alarm_nor_poison_what_follows(subject):
    score = subject.run(subject.with_holes())[:, 0]
    assert not (score[: subject.middle] >= 1).any()
    assert np.nanmax(score[subject.middle :]) >= 1


def test_no_data_is_never_scored(subject):
    assert np.isnan(subject.run(np.full_like(subject.values, np.nan))[:, 0]).all()


@pytest.mark.parametrize("level", [0.0, 1e30])
@pytest.mark.parametrize("columns", [slice(0, 1), slice(None)], ids=["one", "all"])
def test_constant_or_absurd_channels_give_no_infinite_score(subject, columns, level):
    values = subject.values.copy()
    values[subject.middle :, columns] = level
    assert not np.isinf(subject.run(values)).any()


def test_a_channel_constant_in_training_gives_a_working_model_or_a_clear_error(subject, tmp_path):
    job = subject.case.job(tmp_path)
    if not all(isinstance(item, Recording) for item in job.sources.items):
        pytest.skip("this kind does not train on recordings")
    names = subject.bundle.manifest.channel_names

    def flattened(recording):
        values = recording.values.copy()
        values[:, recording.index(names[0])] = 4.0
        return replace(recording, values=values)

    sources = replace(job.sources, items=[flattened(item) for item in job.sources.items])
    try:
        bundle = trainer.train(replace(job, sources=sources, channels=job.channels or names)).bundle
    except InputError as error:
        refusal = str(error)
    else:
        assert replayed(flattened(subject.recording), bundle).scored_count
        return
    assert names[0] in refusal


def test_a_detector_that_takes_over_a_memory_goes_on_like_the_one_that_gave_it(subject):
    giver, taker = make_detector(subject.bundle), make_detector(subject.bundle)
    manifest, values = subject.bundle.manifest, subject.values.copy()
    start = max(subject.middle - math.ceil(giver.reach_s * manifest.rate_hz), 0)
    values[[start // 2, max(start - 20, 0)]] += 100 * np.nanstd(
        values, axis=0
    )  # only the giver sees it

    def scores(detector, first, stop):
        edges = pairwise([*range(first, stop, MAX_BLOCK_ROWS), stop])
        return np.concatenate(
            [detector.score(subject.times[a:b], values[a:b]).score for a, b in edges]
        )

    scores(giver, 0, subject.middle)
    scores(taker, start, subject.middle)
    memory = json.loads(json.dumps(giver.memory()))
    assert memory or manifest.kind not in ("drift", "pca-lstm") or manifest.preset != "default"
    if memory:
        taker.recall(memory)
        given, taken = (scores(d, subject.middle, len(values)) for d in (giver, taker))
        assert np.isfinite(given).any()
        assert_same(taken[1:, None], given[1:, None])  # the first dE rests on the row before
