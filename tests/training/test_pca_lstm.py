from dataclasses import replace

import numpy as np
import pytest

from rigwatch.backtest.inject import Fault, inject
from rigwatch.detect.bundle import Bundle
from rigwatch_training import trainer
from rigwatch_training.export import ExportMismatch, check_export
from tests.support.signals import job_of, recording_of, replayed, trained, waves


@pytest.mark.parametrize("channel", ["Fx", "Fy", "My"])
def test_a_small_step_trips_at_once_and_blames_its_channel(waves_bundle, channel):
    (event,) = replayed(
        inject(waves(1), Fault("step", channel, 30.0, size=0.4)), waves_bundle
    ).events
    assert (event.start_s, event.evidence.channels[0]) == (30.0, channel)


def test_each_criterion_combines_e_and_its_change_as_published(waves_bundle):
    recording, limits = (
        inject(waves(1), Fault("step", "Fx", 30.0)),
        waves_bundle.manifest.thresholds,
    )
    rules = {"dE": lambda _, change: change, "dE-or-E": np.maximum, "dE-and-E": np.minimum}
    for criterion, rule in rules.items():
        bundle = waves_bundle.changed(
            preprocessing=waves_bundle.manifest.preprocessing | {"criterion": criterion}
        )
        trace = replayed(recording, bundle).traces["pca-lstm"]
        shares = {name: series / limits[name] for name, series in trace.statistics.items()}
        by_scale = [rule(shares[name], shares[f"d{name}"]) for name in ("E", "E_4", "E_16")]
        np.testing.assert_allclose(trace.score, np.fmax.reduce(by_scale))
        error, change = trace.statistics["E"], trace.statistics["dE"]
        np.testing.assert_allclose(change[1:], np.abs(np.diff(error)) * 100)


def test_the_published_presets_keep_one_component_or_ninety_percent():
    recording = waves(0, 20)
    for preset, count in (("paper", 1), ("1pc", 1), ("mpc", 2)):
        bundle = trained("pca-lstm", [recording], preset=preset, options={"epochs": 1})
        assert np.shape(bundle.manifest.preprocessing["loadings"]) == (3, count)
        highest = np.nanmax(replayed(recording, bundle).traces["pca-lstm"].statistics["E"])
        assert highest == pytest.approx(bundle.manifest.thresholds["E"], rel=1e-3)


def test_lost_samples_cause_no_trip_and_hide_no_fault(waves_bundle):
    recording = inject(waves(1), Fault("step", "Fx", 50.0))
    kept = np.random.default_rng(0).random(6000) > 0.02
    kept[4998:5000], kept[5000] = False, True
    result = replayed(recording.rows(kept), waves_bundle)
    assert [event.start_s for event in result.events] == [50.0]
    assert result.scored_count > 0.9 * kept.sum()


def test_a_second_run_in_one_file_is_no_fault(waves_bundle):
    first, second = waves(1, 20), waves(2, 20)
    both = replace(
        first, times=np.r_[first.times, second.times], values=np.r_[first.values, second.values]
    )
    result = replayed(both, waves_bundle)
    assert result.events == []
    assert np.isnan(result.score[2000])
    assert np.isfinite(result.score[-1])


def test_a_fault_that_builds_up_cannot_hide_in_the_running_scale(waves_bundle):
    recording = waves(1)
    growth = 0.02 * np.exp(np.clip(recording.times - 30, 0, 0.5) / 0.1)
    rattle = (
        growth[:, None]
        * np.random.default_rng(0).normal(size=(6000, 3))
        * (recording.times >= 30)[:, None]
    )
    events = replayed(replace(recording, values=recording.values + rattle), waves_bundle).events
    assert 30 < events[0].start_s < 30.5


def test_the_network_learns_what_a_linear_predictor_cannot():
    def chaotic(seed):
        random, states = np.random.default_rng(seed), [0.3]
        for _ in range(6000):
            states.append(3.9 * states[-1] * (1 - states[-1]))
        return recording_of(100, x=states + random.normal(0, 0.002, 6001))

    def channel_error(bundle):
        length = bundle.manifest.preprocessing["look_back"] + 1
        windows = np.lib.stride_tricks.sliding_window_view(chaotic(1).values[:, 0], length)
        return (
            bundle.graph.run(windows=windows[..., None])["residual"].std()
            / bundle.manifest.preprocessing["loadings"][0][0]
        )

    assert channel_error(
        trained("pca-lstm", [chaotic(0)], options={"lstm": True})
    ) < 0.7 * channel_error(trained("pca-lstm", [chaotic(0)], preset="linear"))


def test_the_export_check_notices_another_graph(waves_bundle):
    result = trainer.train(job_of("pca-lstm", [waves(7)], preset="linear"))
    with pytest.raises(ExportMismatch):
        check_export(Bundle(result.bundle.manifest, waves_bundle.onnx).graph, result.source)


def test_labels_and_constant_channels_are_left_out_unless_named():
    recording = (
        waves(0, 20)
        .with_channel("spare", "", np.ones(2000))
        .with_channel("anomaly", "", np.zeros(2000))
    )
    job = job_of("pca-lstm", [recording], preset="linear")
    assert trainer.train(job).bundle.manifest.channel_names == ("Fx", "Fy", "My")
    assert "Left out, as empty or constant: spare." in job.feedback.notes
