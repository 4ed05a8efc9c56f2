"""A bundle is damaged on disk, or its graph fails while it guards the rig."""

import shutil
import signal
import time
from dataclasses import replace

import onnx
import onnx.parser
import pytest

from rigwatch.detect.bundle import save_bundle
from tests.faults.plant import DEADLINE_S, repeats, stream_table

pytestmark = pytest.mark.alone

# Each adds 0 to the residual, until a reading passes 1000.
_BREAKS = {
    "nan": "root = Sqrt(room)\n extra = Mul(root, zero)",
    "raises": """
        past = Less(room, zero)
        index = Cast<to = 7>(past)
        only = Constant<value = float[1] {0}>()
        extra = Gather(only, index)
    """,
}


def breakable(bundle, how):
    """In single precision, like a network: a graph that is exactly linear is only read once."""
    model = onnx.load_from_string(bundle.onnx)
    for node in model.graph.node:
        for names in (node.input, node.output):
            names[:] = ["sound" if name == "residual" else name for name in names]
    tail = onnx.parser.parse_graph(f"""
        tail () => () {{
            zero = Constant<value = float {{0}}>()
            most = Constant<value = float {{1000}}>()
            readings = Cast<to = 1>(windows)
            peak = ReduceMax<keepdims = 0>(readings)
            room = Sub(most, peak)
            {_BREAKS[how]}
            single = Cast<to = 1>(sound)
            total = Add(single, extra)
            residual = CastLike(total, sound)
        }}
    """)
    model.graph.node.extend(tail.node)
    return replace(bundle, onnx=model.SerializeToString())


def test_a_detector_that_fails_is_an_alarm_and_loses_the_permit_while_limits_still_stop(
    watching, rig, waves_bundle, tmp_path, record_property
):
    for how in _BREAKS:
        save_bundle(breakable(waves_bundle, how), tmp_path / how)
        rig.clocks[how] = rig.clocks["rig"]
    # A sample that comes alone is scored before the graph sees it. Without the delay, the reading
    # that is to break the graph would then stop the rig first, and leave the limit nothing to do.
    tables = (stream_table(how, tmp_path / how, on_delay_s=0.05) for how in _BREAKS)
    service = watching("".join(tables)).start()
    for how in _BREAKS:
        rig.wait_for_permit(how)

    rig.overrides, broken_s = {"Fx": 5000.0}, time.monotonic()
    time.sleep(2 * DEADLINE_S)
    for how, words in (("nan", "is NaN"), ("raises", "Gather")):
        alarm = rig.wait(f"{how}/alarm", point="pca-lstm/failed", state="raised").json
        assert words in alarm["details"]["error"]
        assert not rig.on(f"{how}/permit", broken_s + DEADLINE_S)
        assert service.state(how)["scores"] == {"pca-lstm": None}
        assert not rig.on(f"{how}/estop")
    for _ in repeats(20):
        record_property("detector fails: stop after, s", rig.stops_on_time(*_BREAKS))
        for how in _BREAKS:
            service.reset(how)
    for how in _BREAKS:
        assert len(rig.on(f"{how}/alarm", point="pca-lstm/failed")) == 1, "it chatters"
        assert not rig.on(f"{how}/permit", broken_s + DEADLINE_S)

    rig.overrides = {}
    for how in _BREAKS:
        rig.wait(f"{how}/alarm", point="pca-lstm/failed", state="cleared")
        rig.wait_for_permit(how)


@pytest.mark.skipif(not hasattr(signal, "SIGHUP"), reason="needs SIGHUP")
def test_a_damaged_bundle_is_not_loaded_and_the_old_one_still_stops_the_rig(
    watching, rig, waves_bundle, waves_model, tmp_path, record_property
):
    folder = shutil.copytree(waves_model, tmp_path / "model")
    graph, manifest = folder / "model.onnx", folder / "manifest.json"
    damages = [
        lambda: graph.write_bytes(waves_bundle.onnx[:100]),
        lambda: manifest.write_bytes(manifest.read_bytes()[:100]),
        lambda: save_bundle(replace(waves_bundle, onnx=b"its hash is right"), folder),
        lambda: shutil.rmtree(folder),
    ]
    service = watching(stream_table(model=folder)).start()
    rig.wait_for_permit()
    since_s = time.monotonic()
    for damage in damages:
        damage()
        asked_s = time.monotonic()
        service.process.send_signal(signal.SIGHUP)
        rig.wait("_service/alarm", asked_s, point="reload-failed", state="raised")
    assert rig.longest_wait_for_permit_s(since_s) < DEADLINE_S

    service.process.send_signal(signal.SIGHUP)
    sent_s = rig.pulse("Fy")
    stop = rig.wait("rig/estop", stop=True)
    assert stop.json["detector"] == "pca-lstm"
    assert stop.at_s - sent_s < DEADLINE_S
    record_property("damaged bundle: stop after, s", stop.at_s - sent_s)

    save_bundle(waves_bundle, folder)
    assert service.post("reload") == 200
    assert "reload-failed" not in service.active()
    assert service.state()["stop"] == stop.json
