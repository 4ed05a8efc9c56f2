"""The shortcuts that small live messages take change no result, and keep a stream small."""

import gc
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from rigwatch.detect.pca_lstm.slow_errors import SlowErrors

from rigwatch.backtest.inject import Fault, inject
from rigwatch.detect.bundle import load_bundle
from rigwatch.detect.graph import Graph, ModelFault
from rigwatch.detect.pca_lstm.settings import Settings
from rigwatch.detect.registry import make_detector
from rigwatch.pipeline.settings import Model, StreamSettings
from rigwatch.pipeline.stream import Pipeline
from rigwatch.simulate.rig import Options, Rig
from rigwatch.simulate.scenario import simulate
from rigwatch_training.export import GraphWriter
from tests.support.signals import waves

MODELS = Path(__file__).parents[2] / "models"
SETTINGS = StreamSettings(
    health={"full_scale": {"My": (0, 30)}},
    limits=[
        {"channel": "Fx", "max": 2.4, "persistence": "2/4", "deadband": 0.5},
        {"channel": "Fy", "min": -1.9, "on_delay_s": 0.02},
    ],
)


def troubled():
    recording = inject(waves(1, 20), Fault("step", "Fx", 18.0))
    times, values = recording.times.copy(), recording.values[:, :3].copy()
    times[300:600] += np.random.default_rng(0).uniform(-0.002, 0.002, 300)
    values[400:402, 0] = values[600:720, 1] = np.nan
    values[900:940, 1] = values[900, 1]
    values[1100:1110, 0] = np.nanmin(values[:, 0])
    values[1300:1304, 2] = 31 + np.arange(4)
    rows = np.r_[:1500, 1400:1450, 1503:2000]
    return times[rows], values[rows]


def outcome(bundle, block_rows):
    pipeline, (times, values) = Pipeline("rig", [Model(bundle)], SETTINGS), troubled()
    steps = [
        step
        for row in range(0, len(times), block_rows)
        for step in pipeline.push(times[row : row + block_rows], values[row : row + block_rows])
    ]
    scores = [step.verdicts["pca-lstm"].scores for step in steps]
    table = np.vstack([np.column_stack([s.score, *s.statistics.values(), s.blame]) for s in scores])
    alarms = [alarm for step in steps for alarm in step.transitions] + pipeline.end_run()
    return table, {(a.detector, a.id, a.end_s, a.evidence.channels) for a in alarms}


@pytest.mark.parametrize(
    ("block_rows", "criterion"), [(1, "dE-and-E"), (1, "dE-or-E"), (1, "dE"), (3, "dE-and-E")]
)
def test_small_messages_give_what_one_block_does(waves_bundle, block_rows, criterion):
    preprocessing = waves_bundle.manifest.preprocessing | {"criterion": criterion}
    bundle = waves_bundle.changed(preprocessing=preprocessing)
    (table, alarms), (expected_table, expected) = outcome(bundle, block_rows), outcome(bundle, 9999)
    np.testing.assert_allclose(table, expected_table, rtol=1e-6, atol=1e-8)
    assert alarms == expected
    every_check = {"pca-lstm", "limit", "flatline", "clipping", "dropout", "outside-range"}
    assert {detector for detector, *_ in alarms} == every_check


def test_preparing_for_a_sample_changes_no_score_and_leaves_it_no_graph_to_run(monkeypatch):
    bundle = load_bundle(MODELS / "rig")  # it has an LSTM
    run = next(simulate("rig", duration_s=3)).select(bundle.manifest.channel_names)
    run.values[300:302, 1], run.values[500:, 0] = np.nan, 0.0
    plain, prepared, tables = make_detector(bundle), make_detector(bundle), []
    for row in range(len(run.times)):
        sample = run.times[row : row + 1], run.values[row : row + 1]
        expected = plain.score(*sample)
        prepared.prepare()
        with monkeypatch.context() as patch:
            if row >= 400:
                patch.delattr(Graph, "run_for")
            tables.append([[*s.score, *s.blame[0]] for s in (prepared.score(*sample), expected)])
    found, expected = np.array(tables).swapaxes(0, 1)
    assert expected[500, 0] > 1
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-8)


def test_the_slow_errors_are_those_of_the_graph():
    bundle = load_bundle(MODELS / "rig")
    predictors = Settings(**bundle.manifest.preprocessing).slow.predictors
    rows = np.random.default_rng(0).normal(size=(13 * 256, 8))
    errors, is_known = SlowErrors(bundle.graph, predictors, 8).push(rows)
    means = [rows[-13 * p.samples :].reshape(13, p.samples, 8).mean(axis=1) for p in predictors]
    assert is_known[:, -1].all()
    assert not is_known[:, 0].any()
    expected = bundle.graph.run(means=np.array([means]))["errors"][0]
    np.testing.assert_allclose(errors[:, -1], expected, rtol=1e-8)


def test_bound_buffers_keep_earlier_results_and_still_refuse_nan():
    writer = GraphWriter()
    writer.output("root", writer.op("Sqrt", writer.input("x", ["batch", 1])), ["batch", 1])
    graph = Graph(writer.finish())
    roots = [graph.run(x=np.array([[x]]))["root"] for x in (1.0, 4.0, 9.0)]
    assert np.ravel(roots).tolist() == [1, 2, 3]
    with pytest.raises(ModelFault, match="'root' is NaN"):
        graph.run(x=np.array([[-1.0]]))


def test_a_stream_keeps_under_400_kb_however_long_it_runs():
    model = Model(load_bundle(MODELS / "rig"))
    times, values = np.arange(12_000) / 200, Rig(Options()).advance(12_000).values[:, :8]
    Pipeline("rig", [model]).push(times[:100], values[:100])
    tracemalloc.start()
    try:
        pipeline = Pipeline("rig", [model])
        for row in range(0, len(times), 100):
            pipeline.push(times[row : row + 100], values[row : row + 100])
        gc.collect()
        kept_bytes, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert kept_bytes < 400_000


def test_guarding_a_rig_imports_no_more_of_scipy_than_the_kernels_need():
    script = (
        "import sys, pathlib, rigwatch.pipeline.feed_monitor\n"
        "from rigwatch.detect import bundle, registry\n"
        "for folder in sys.argv[1:]:\n"
        "    registry.check_runs(bundle.load_bundle(pathlib.Path(folder)))\n"
        "assert not {'scipy.signal', 'scipy.stats', 'scipy.optimize'} & {*sys.modules}"
    )
    subprocess.run([sys.executable, "-c", script, MODELS / "rig", MODELS / "rig-drift"], check=True)
