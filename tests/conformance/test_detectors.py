"""The promises that every registered detector keeps."""

from dataclasses import replace
from importlib import import_module

import numpy as np
import pytest

from rigwatch.backtest.inputs import input_columns
from rigwatch.detect.bundle import load_bundle, save_bundle
from rigwatch.detect.conformance import CHECKS, Subject
from rigwatch.detect.registry import KINDS, make_detector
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


class Trained(Subject):
    def __init__(self, case, folder):
        self.case = case
        self.result = trainer.train(case.job(folder))
        self.recording, bundle = case.recording(), case.with_room(self.result.bundle)
        values = input_columns(self.recording, bundle.manifest.channels)
        super().__init__(bundle, self.recording.times, values)


@pytest.fixture(scope="module", params=_all_cases())
def subject(request, tmp_path_factory):
    return Trained(request.param, tmp_path_factory.mktemp("case"))


def test_it_is_quiet_when_healthy_and_alarms_on_the_fault(subject):
    score = subject.expected[:, 0]
    # A case without these margins would pass or fail by the processor's rounding.
    assert np.nanmax(score[: subject.middle]) < 0.9
    assert np.nanmax(score[subject.middle :]) > 1.2
    kind = subject.bundle.manifest.kind
    events = [e for e in replayed(subject.recording, subject.bundle).events if e.detector == kind]
    assert events[0].start_s >= subject.times[subject.middle]
    assert events[0].evidence.channels
    assert "unlike its healthy recordings" not in events[0].sentence  # the words of last resort


@pytest.mark.parametrize("check", CHECKS)
def test_it_passes_the_shipped_check(subject, check):
    check(subject)


def test_the_onnx_graph_equals_the_source_model(subject):
    assert all(len(batch) >= 8 for batch in subject.result.source.inputs.values())
    check_export(subject.bundle.graph, subject.result.source)


def test_a_saved_bundle_scores_the_same(subject, tmp_path):
    save_bundle(subject.bundle, tmp_path / "model", subject.result.card)
    loaded = load_bundle(tmp_path / "model")
    assert loaded.manifest.training_data
    np.testing.assert_array_equal(subject.run(detector=make_detector(loaded)), subject.expected)


@pytest.mark.long
def test_the_same_seed_trains_the_same_bundle(subject, tmp_path):
    again = trainer.train(subject.case.job(tmp_path)).bundle
    assert again.onnx == subject.bundle.onnx
    assert again.manifest.thresholds == subject.result.bundle.manifest.thresholds


def test_its_fault_is_still_seen_after_missing_values(subject):
    assert np.nanmax(subject.run(subject.with_holes())[subject.middle :, 0]) >= 1


@pytest.mark.long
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


def test_one_that_follows_its_stream_has_a_memory_to_hand_over(subject):
    manifest, detector = subject.bundle.manifest, subject.new_detector()
    subject.run(subject.values[: subject.middle], detector=detector)
    follows = manifest.kind in ("drift", "pca-lstm") and manifest.preset == "default"
    assert detector.memory() or not follows
