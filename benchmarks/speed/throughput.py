"""Sustained samples a second, as JSON and as binary blocks."""

import math
import time
from functools import partial

import numpy as np
import onnxruntime
from numpy.lib.stride_tricks import sliding_window_view

from benchmarks.quality.table import Table
from benchmarks.speed import plant, rivals
from benchmarks.speed.capacity import LAG_SHARE, Capacity
from benchmarks.speed.stage import PROCESSES, stream_table

UNLIMITED = "max_messages_per_s = 10_000_000"
_TRIAL_S, _QUICK_TRIAL_S, _ROUNDS, _QUICK_ROUNDS = 3.0, 1.5, 5, 1
_BATCHES, _BATCH_TRIAL_S = (32, 64, 128, 256, 512, 1024), 0.05
_WINDOW_ROWS = 11


def measure(stage):
    trial_s, rounds = (_QUICK_TRIAL_S, _QUICK_ROUNDS) if stage.quick else (_TRIAL_S, _ROUNDS)
    script, trees = _rival(stage, rivals.eager_torch), _rival(stage, rivals.half_space_trees)
    ours = [
        product(stage, plant.BinaryFeed, "paper"),
        product(stage, plant.BinaryFeed, "default"),
        product(stage, plant.BinaryFeed, "linear"),
        product(stage, plant.JsonFeed, "default"),
        product(stage, plant.JsonFeed, "paper"),
        product(stage, plant.JsonFeed, "linear"),
    ]
    binary_paper, binary_default, binary_linear, json_default, json_paper, json_linear = (
        c for _, c in ours
    )
    alone, ceiling = _onnxruntime_alone(plant.model(stage, "paper") / "model.onnx"), 0.0
    for _ in range(rounds):
        ceiling = max(ceiling, alone(trial_s))
        for capacity in (*(capacity for _, capacity in ours), script, trees):
            capacity.refine(trial_s)

    def row(feed, name, capacity, baseline=None):
        rate = capacity.settle(trial_s)
        figure = (
            f"{rate:,.0f}" + " or more: the sender was the limit" * capacity.is_limited_by_sender
        )
        finding = f"{rate / baseline:.2f}x" if baseline else "1x"
        return [feed, name, figure, finding]

    plain = script.settle(trial_s)
    rows = [
        row("JSON", "Plain script, published network", script),
        row("JSON", "River's HalfSpaceTrees", trees, plain),
        row("JSON", "rigwatch, published network", json_paper, plain),
        row("JSON", "rigwatch, default model", json_linear, plain),
        row("JSON", "rigwatch, default model with the LSTM", json_default, plain),
        ["None", "onnxruntime alone, published network", f"{ceiling:,.0f}", "1x"],
        row("Binary", "rigwatch, published network", binary_paper, ceiling),
        row("Binary", "rigwatch, default model", binary_linear, ceiling),
        row("Binary", "rigwatch, default model with the LSTM", binary_default, ceiling),
    ]
    for service, _ in ours:
        if math.isnan(service.metrics()["score"]):
            stage.failures.append("A service took samples in without scoring them.")
    method = (
        "The simulated rig's 8 channels are published faster than real time, as one JSON sample a "
        f"message or as binary blocks of {plant.BLOCK_ROWS} samples. A rate is sustained if every "
        f"sample of a {trial_s:g} s trial is scored, the last within {LAG_SHARE:.0%} of that time. "
        f"The contenders take turns for {rounds} rounds, closing in on their limits, and each "
        "one's best rate counts. The plain script is aiomqtt, json and one eager torch call a "
        "sample; River's trees, with their defaults and not learning, sit in the same script. "
        "onnxruntime runs the bundle's graph on one thread, on ready-made windows at its best "
        "batch size, for as long and as often."
    )
    header = ["Feed", "Scored by", "Samples a second", "Against the baseline"]
    return [Table("Sustained throughput", method, header, rows)]


def product(stage, feed, preset):
    """Start a service with one stream, and return it with the search for its capacity."""
    name = f"{feed.__name__}-{preset}"
    keys = f"{UNLIMITED}\nstale_after_s = 3600\n{plant.binary_keys() * (feed is plant.BinaryFeed)}"
    service = stage.service(name, stream_table(name, plant.model(stage, preset), keys))
    return service, Capacity(stage.wire(), feed(name), service.scored)


def _rival(stage, function):
    name, scored = function.__name__, PROCESSES.RawValue("q", 0)
    stage.spawn(function, name, scored)
    return Capacity(stage.wire(), plant.JsonFeed(name), lambda: scored.value)


def _onnxruntime_alone(path):
    """Return a function that gives the samples a second over some seconds, at the best batch."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    session = onnxruntime.InferenceSession(path, options)
    windows = sliding_window_view(plant.loop_of_values(), _WINDOW_ROWS, axis=0).swapaxes(1, 2)

    def samples_per_s(batch, duration_s):
        inputs = {"windows": np.ascontiguousarray(windows[:batch])}
        session.run(None, inputs)
        started_s, done = time.monotonic(), 0
        while (spent_s := time.monotonic() - started_s) < duration_s:
            session.run(None, inputs)
            done += batch
        return done / spent_s

    best = max(_BATCHES * 3, key=lambda batch: samples_per_s(batch, _BATCH_TRIAL_S))
    return partial(samples_per_s, best)
