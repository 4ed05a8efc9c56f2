"""A long run at half of capacity. It fails on a lost sample, or on memory that grows."""

import math
import time
from concurrent.futures import ThreadPoolExecutor

from benchmarks.quality.table import Table
from benchmarks.speed import plant
from benchmarks.speed.stage import stream_table
from benchmarks.speed.throughput import UNLIMITED, product

_TRIAL_S, _TRIALS = 3.0, 3
_LOOKS = 240
_MOST_GROWTH_MB = 2.0
_CATCH_UP_S = 2.0


def measure(stage):
    service, capacity = product(stage, plant.JsonFeed, "default")
    for _ in range(0 if stage.quick else _TRIALS):
        capacity.refine(_TRIAL_S)
    rate_hz = int(round(capacity.settle(_TRIAL_S) / 2, -2))
    service.close()

    model = plant.model(stage, "default", rate_hz)
    service = stage.service("soak", stream_table("soak", model, UNLIMITED))
    feed, count = plant.JsonFeed("soak", rate_hz), round(rate_hz * stage.soak_s)
    memory_mb, lags_s, scores = [], [], []
    sender = ThreadPoolExecutor(1)
    sending = sender.submit(stage.wire().pace, feed.packets, rate_hz, count)
    sender.shutdown(wait=False)
    while not sending.done():
        metrics = service.metrics()
        lags_s.append(metrics["lag_seconds"])
        scores.append(metrics["score"])
        memory_mb.append(service.memory_mb())
        time.sleep(stage.soak_s / _LOOKS)
    sending.result()
    # Only while the sender is at work, since a stream that has gone silent has no score.
    has_score = [not math.isnan(score) for score in scores[len(scores) // 20 + 1 :]]
    time.sleep(_CATCH_UP_S)
    metrics = service.metrics()
    lost = count - metrics["samples_total"] + metrics["dropped_total"]
    quarter = len(memory_mb) // 4
    early_mb, late_mb = max(memory_mb[: 2 * quarter]), max(memory_mb[-quarter:])
    is_flat = late_mb - early_mb <= _MOST_GROWTH_MB
    if lost:
        stage.failures.append(f"Of {count:,} samples, {lost:,.0f} were lost.")
    if not all(has_score):
        stage.failures.append(f"{has_score.count(False)} scrapes found no score.")
    if not is_flat:
        stage.failures.append(f"Memory grew from {early_mb:.1f} to {late_mb:.1f} MB.")
    method = (
        f"`make soak` ran for {stage.soak_s / 60:g} minutes at {rate_hz:,} JSON messages a second, "
        "half of the rate that the model with the LSTM sustained just before. The stamps are in "
        f"real time, and the service is scraped about {_LOOKS} times. Memory is flat if its "
        f"peak in the last quarter is within {_MOST_GROWTH_MB:g} MB of that in the first half."
    )
    rows = [
        ["Samples lost", f"{lost:,.0f} of {count:,}"],
        ["Scrapes with a score", f"{sum(has_score)} of {len(has_score)}"],
        ["Memory", f"{early_mb:.1f} MB, then {late_mb:.1f} MB"],
        ["Worst lag at a scrape", f"{1e3 * max(lags_s):.0f} ms"],
    ]
    return [Table("Soak", method, ["", "Measured"], rows)]
