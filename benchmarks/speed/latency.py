"""From a faulty sample's publication to the arrival of the stop."""

import math

from benchmarks.quality.table import Table
from benchmarks.speed import chores, plant, rivals
from benchmarks.speed.stage import PROCESSES, stream_table
from benchmarks.speed.trips import DETECTOR_KEYS, Trips

_TRIPS, _QUICK_TRIPS, _ROUNDS, _QUICK_ROUNDS = 1000, 120, 10, 2


def measure(stage):
    count, rounds = (_QUICK_TRIPS, _QUICK_ROUNDS) if stage.quick else (_TRIPS, _ROUNDS)
    model, is_wanted = plant.model(stage, "default"), PROCESSES.Event()
    stage.spawn(rivals.relay, "relay")
    unrecorded = 'black_box = { on = "off" }'
    alone = stage.service("alone", stream_table("alone", model, unrecorded, DETECTOR_KEYS))
    linear = plant.model(stage, "linear")
    lean = stage.service("lean", stream_table("lean", linear, unrecorded, DETECTOR_KEYS))
    busy = stage.service("busy", stream_table("busy", model, "", DETECTOR_KEYS) + chores.STREAMS)
    helper = stage.spawn(chores.keep_busy, busy.port, "busy", is_wanted)
    relay, plain = Trips(stage, "relay"), Trips(stage, "alone", alone)
    loaded, without = Trips(stage, "busy", busy), Trips(stage, "lean", lean)
    for _ in range(rounds):
        relay.run(count // rounds)
        without.run(count // rounds)
        plain.run(count // rounds)
        is_wanted.set()
        loaded.run(count // rounds)
        is_scored = not any(math.isnan(busy.metrics(s)["score"]) for s in ("tower", "farm"))
        is_wanted.clear()
    if not (helper.is_alive() and is_scored and busy.metrics()["black_box_bytes"]):
        stage.failures.append("The tower, the fleet, the black box or the page was not at work.")

    def row(name, trips, baseline=None):
        times = [f"{trips.percentile_ms(percent):.2f}" for percent in (50, 99, 100)]
        findings = []
        for percent in (50, 99) if baseline else ():
            ratio = trips.percentile_ms(percent) / baseline.percentile_ms(percent)
            findings.append(f"p{percent} {ratio:.2f}x")
        return [name, *times, "; ".join(findings)]

    method = (
        f"A simulated rig of 8 channels publishes one JSON sample every millisecond. {count:,} "
        "times, one sample holds a knock on all channels, and the clock runs from just before it "
        "is written to when the stop has been read. Every stop is checked to come from the default "
        "pca-lstm model and to carry the faulty sample's stamp; it is then reset over HTTP. The "
        "relay reads with gmqtt, looks at one byte, and publishes with aiomqtt. They take "
        f"turns in {rounds} rounds. The busy service also scores the 18-channel `cae` and a fleet "
        f"of five with `lstm-ae`, both fed at {chores.SPEED_UP} times real time, records black "
        "boxes, and twice a second answers the page's three requests and a scrape."
    )
    header = ["", "p50, ms", "p99, ms", "Worst, ms", "Against the relay"]
    rows = [
        row("Bare relay", relay),
        row("rigwatch", without, relay),
        row("rigwatch, with the LSTM", plain, relay),
        row("rigwatch, with the LSTM, busy", loaded, relay),
    ]
    return [Table("From a faulty sample to the stop", method, header, rows)]
