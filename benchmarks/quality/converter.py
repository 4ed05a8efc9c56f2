"""lstm-ae on a real wind farm and on simulated converters."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.quality.converter_faults import (
    CONVERTER,
    LEAST_DISTANCE,
    WIND_FARM,
    Injected,
    rank_of,
    ranks,
    replayed,
)
from benchmarks.quality.table import Table, dataset
from rigwatch.backtest.metrics import stretches
from rigwatch.backtest.ranking import worst_events
from rigwatch.detect.bundle import load_bundle
from rigwatch.recordings import ReadOptions, read_recording
from rigwatch.recordings._pieces import in_one_piece
from rigwatch.simulate.converter import SIGNALS
from rigwatch.simulate.scenario import simulate
from rigwatch.timetext import DAY_S
from rigwatch_training.data import Sources
from rigwatch_training.job import Job
from rigwatch_training.trainer import train

MODELS = Path(__file__).parents[2] / "models"
MIDYEAR_S = 1_404_172_800  # 2014-07-01 UTC
THREE_CHANNELS = ("P_avg", "Ws_avg", "Ba_avg")
GOOD_WIND_M_S, STOPPED_KW, FEWEST_STOP_SAMPLES = 6.0, 10.0, 6
FAULT_NAMES = {
    "speed-zero": "Speed reads zero",
    "swap": "Speed and power swapped",
    "swap-scaled": "Swapped and rescaled",
    "short": "DC link shorted",
    "unlike-time": "Data of an unlike time",
    "other-time": "Data of a random time",
}
ON_FARM = [kind for kind in FAULT_NAMES if kind != "short"]


def trained(history, preset="default", channels=None, **options):
    sources = Sources(history if isinstance(history, list) else [history])
    return train(Job("lstm-ae", sources, channels, preset, options=options)).bundle


def turbine_of(farm, turbine):
    names = [name for name in farm.channels if name.startswith(f"{turbine}/")]
    return replace(farm.select(names), channels=tuple(name.partition("/")[2] for name in names))


def recall_row(label, bundle, recording, plant, kinds, seeds, columns):
    def cell(kind):
        found = np.concatenate([ranks(recording, bundle, plant, kind, seed) for seed in seeds])
        return " / ".join(f"{(found <= top).mean():.0%}" for top in (10, 50))

    return [label, *(cell(kind) if kind in kinds else "" for kind in columns)]


def real_stops(farm):
    """Each hour or more in which a turbine gave no power although its wind was good."""
    for turbine in dict.fromkeys(name.partition("/")[0] for name in farm.channels):
        wind, power = (farm.column(f"{turbine}/{name}") for name in ("Ws_avg", "P_avg"))
        stopped = (wind > GOOD_WIND_M_S) & (power < STOPPED_KW)
        for first, after in stretches(stopped):
            if after - first >= FEWEST_STOP_SAMPLES:
                yield Injected(turbine, farm.times[first], farm.times[after - 1])


def stop_counts(bundle, recording, stops):
    """How many stops are among the 50 worst events and how many alarm, and the count of alarms."""
    result = replayed(bundle, recording)
    window_s = result.traces["lstm-ae"].detector.warm_up_s
    listed = alarmed = 0
    events = worst_events(result, 50)
    for stop in stops:
        own = [
            event
            for event in events
            if event.evidence.details.get("turbine") == stop.turbine
            and event.start_s < stop.end_s + window_s
            and event.end_s >= stop.start_s
        ]
        listed += bool(own)
        alarmed += any(event.peak >= 1 for event in own)
    return np.array([listed, alarmed, sum(e.detector == "lstm-ae" for e in result.events)])


def wind_farm(seeds):
    farm = read_recording(dataset("wind-farm/la-haute-borne-2014.csv.gz"), ReadOptions())
    history, test = farm.between(None, MIDYEAR_S), farm.between(MIDYEAR_S, None)
    stops = list(real_stops(test))
    turbines = list(dict.fromkeys(name.partition("/")[0] for name in farm.channels))
    recall, found = [], []
    for preset, channels in (
        ("default", None),
        ("default", THREE_CHANNELS),
        ("paper", THREE_CHANNELS),
    ):
        setting = f"{preset}, {len(channels) if channels else 7} channels"
        kinds = ["speed-zero", "swap", "swap-scaled"]
        one, label = (
            trained(turbine_of(history, turbines[0]), preset, channels),
            f"One turbine, {setting}",
        )
        own = turbine_of(test, turbines[0])
        recall.append(recall_row(label, one, own, WIND_FARM, kinds, seeds, ON_FARM))
        counts = sum(
            stop_counts(
                one,
                turbine_of(test, turbine),
                [replace(stop, turbine=None) for stop in stops if stop.turbine == turbine],
            )
            for turbine in turbines
        )
        found.append([label, *map(str, counts)])
        fleet, label = trained(history, preset, channels), f"Fleet, {setting}"
        kinds += ["unlike-time", "other-time"]
        recall.append(recall_row(label, fleet, test, WIND_FARM, kinds, seeds, ON_FARM))
        found.append([label, *map(str, stop_counts(fleet, test, stops))])
    yield Table(
        "lstm-ae: faults injected into the wind farm",
        "La Haute Borne, trained on the first half of 2014 and replayed on the second; one turbine "
        f"is {turbines[0]}, and the 3 channels are power, wind speed and pitch. Five faults at a "
        f"time, at {len(seeds)} seeds, each fill one producing window. A cell is the share that "
        "`--top 10` / `--top 50` lists with the right turbine. Wind stands in for rotor speed. "
        "Rescaled signals take each other's range, as in the paper's code. In a fleet, one "
        "turbine's data is also replaced by that of another time: any, or one that differs by "
        f"{LEAST_DISTANCE:.0%} of the range or more.",
        ("Model", *map(FAULT_NAMES.get, ON_FARM)),
        recall,
    )
    yield Table(
        "lstm-ae: real stops in good wind",
        f"The second half of 2014 holds {len(stops)} stretches of an hour or more in which a "
        f"turbine gave under {STOPPED_KW:g} kW in over {GOOD_WIND_M_S:g} m/s. The data has no "
        "labels; that rule picks them. The model of one turbine is replayed on each of the four, "
        "with a top 50 each. Alarms are all those raised in the half year, whatever their cause.",
        ("Model", "In the top 50, right turbine", "Of those, over the threshold", "Alarms"),
        found,
    )


def simulated(days, **options):
    return in_one_piece(simulate("converter", duration_s=days * DAY_S, **options))


def converters(seeds):
    recall, quiet = [], []
    for name, model, turbines, days, kinds in (
        ("One turbine", "converter", 1, 15, ["speed-zero", "swap", "swap-scaled", "short"]),
        ("Fleet", "converter-fleet", 5, 4, ["unlike-time", "other-time"]),
    ):
        test = simulated(days, turbines=turbines, seed=202)
        healthy = simulated(days, turbines=turbines, seed=203, trips_per_day=0)
        trip = {"steady": True, "wind_m_s": 12, "fault": "trip", "fault_for_s": 420}
        trips = [simulated(1 / 24, turbines=turbines, seed=300 + n, **trip) for n in range(10)]
        bundles = {"default": load_bundle(MODELS / model)}
        if turbines == 1:
            bundles["paper"] = trained(simulated(20, turbines=1, seed=101), "paper")
        for preset, bundle in bundles.items():
            label = f"{name}, {preset}"
            recall.append(recall_row(label, bundle, test, CONVERTER, kinds, seeds, FAULT_NAMES))
            alarms = [e for e in replayed(bundle, healthy).events if e.detector == "lstm-ae"]
            stop = Injected("T1" if turbines > 1 else None, 1800, 2220)
            caught = sum(rank_of(stop, replayed(bundle, t).events, 900) < np.inf for t in trips)
            quiet.append([label, f"{len(alarms)} in {days} days", f"{caught} of {len(trips)}"])
    yield Table(
        "lstm-ae: faults injected into simulated converters",
        "The shipped bundles, and the paper preset trained on 20 days of the same history with its "
        "trips left in. Replayed on 15 other days (one turbine) "
        "or 4 (five turbines), which is far less to hide in than the paper's two and a half years. "
        "The faults are those of the wind farm; a short zeroes the DC link and both "
        "powers from a random moment in its window. The paper's fleet network is slow to train, "
        "and is measured on the wind farm only.",
        ("Model", *FAULT_NAMES.values()),
        recall,
    )
    yield Table(
        "lstm-ae: alarms on simulated converters",
        "The same models, at the default budget of one false alarm a day, on days without a trip, "
        "and on ten shutdowns of 7 minutes from full load.",
        ("Model", "False alarms", "Shutdowns that alarm"),
        quiet,
    )


def paper_windows(folder):
    """The files have no header. Their columns follow the sensors' numbers, turbine by turbine."""
    names = SIGNALS
    if folder == "multi_plant":
        names = tuple(f"T{number}/{signal}" for number in range(1, 6) for signal in SIGNALS)
    how = ReadOptions(rate_hz=0.2, names=names)
    return [read_recording(p, how) for p in sorted(dataset(f"converter/{folder}").glob("*.csv"))]


def measure(seeds):
    return [*wind_farm(seeds), *converters(seeds)]
