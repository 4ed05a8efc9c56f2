"""The simulated rig under a site from `init`: faults whose start is smooth, or is never seen."""

import tempfile
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.quality import rig
from benchmarks.quality._sites import Site
from benchmarks.quality.rivals import Ours
from benchmarks.quality.table import Table
from rigwatch.recordings import write_recording
from rigwatch.simulate.rig import Options, Rig, varied_run

FAULT_S, SLOW_S, WIND_DOWN_S = 15.0, 60.0, 4.0
SPEEDS_RPM = [speed * Options().speed_rpm for speed in rig.SPEEDS]
FEED_DELAYS_S = np.arange(0.0, 3.6, 0.25)


def first_stop_s(stops, run):
    return min((alarm.start_s for alarm in stops.watch().push(run).raised), default=np.inf)


def is_saved(options, stop_s):
    """Run it again, and obey the stop."""
    plant = Rig(options)
    plant.advance(round(min(stop_s, options.duration_s) * options.rate_hz) + 1)
    plant.stop()
    plant.advance(round(WIND_DOWN_S * options.rate_hz))
    return plant.struck_at_s is None


def unwatched(options):
    return Rig(options).advance(round(options.duration_s * options.rate_hz))


def runaway(speed_rpm, seed):
    fault = {"fault": "generator-loss", "fault_at_s": FAULT_S}
    return Options(speed_rpm=speed_rpm, seed=seed, duration_s=FAULT_S + 8, **fault)


def building(what, speed_rpm, seed):
    """Something that grows over a minute. A copy may go beyond what a user can command."""
    options = Options(speed_rpm=speed_rpm, seed=seed, duration_s=FAULT_S + SLOW_S + 10)
    command = {"change_at_s": FAULT_S, "change_s": SLOW_S}
    changes = {
        "speed": command | {"to_speed_rpm": 3 * speed_rpm},
        "wind": command | {"to_wind_m_s": 3 * options.wind_m_s},
        "pitch": {"fault": "pitch-runaway", "fault_at_s": FAULT_S, "rise_s": SLOW_S},
    }
    return options.model_copy(update=changes[what])


def strike_cells(candidates, cases):
    """`cases` are (options, when the feed begins). Only those that end in a strike count."""
    runs = [(options, unwatched(options).between(first_s, None)) for options, first_s in cases]
    runs = [(o, run) for o, run in runs if len(run.times) and run.times[-1] < o.duration_s - 0.1]
    for stops in candidates.values():
        stops_s = [first_stop_s(stops, run) for _, run in runs]
        saved = sum(is_saved(options, s) for (options, _), s in zip(runs, stops_s, strict=True))
        yield f"{np.isfinite(stops_s).sum()} of {len(runs)} stopped, {saved} saved"


def overload_cells(candidates, fault, rise_s, healthy):
    """Each stop is compared with when a load first is twice the largest of `healthy`."""
    largest = np.max([np.abs(run.values[:, :-1]).max(axis=0) for run in healthy], axis=0)
    found = []
    for seed, (speed_rpm, at_s) in enumerate(product(SPEEDS_RPM, rig.FAULTS_AT_S), 20_000):
        keys = {"fault": fault, "fault_at_s": at_s, "rise_s": rise_s}
        run = unwatched(
            Options(speed_rpm=speed_rpm, seed=seed, duration_s=at_s + rise_s + 5, **keys)
        )
        over = (np.abs(run.values[:, :-1]) >= 2 * largest).any(axis=1)
        found.append((run, run.times[over.argmax()] if over.any() else None))
    for stops in candidates.values():
        times_s = [(first_stop_s(stops, run), due_s) for run, due_s in found]
        in_time = [stop_s <= due_s for stop_s, due_s in times_s if due_s is not None]
        timely = f"{sum(in_time)} in time" if in_time else "no load doubles"
        yield f"{sum(np.isfinite(s) for s, _ in times_s)} of {len(found)} stopped, {timely}"


def healthy_cells(candidates, runs):
    stopped, alarmed = (dict.fromkeys(candidates, 0) for _ in range(2))
    count = 0
    for count, run in enumerate(runs, 1):  # noqa: B007 - the last is wanted
        for name, stops in candidates.items():
            outcome = stops.watch().push(run)
            stopped[name] += bool(outcome.raised)
            alarmed[name] += outcome.alarmed.mean()
    return [f"{stopped[n]} of {count} stopped; {alarmed[n] / count:.1%} in alarm" for n in stopped]


def site_from(runs):
    with tempfile.TemporaryDirectory() as folder:
        for number, run in enumerate(runs):
            write_recording(Path(folder) / f"{number}.csv", [run])
        return Site(folder, "--stop")


def measure(seeds):
    steady = [rig.run(1.0, 1, 350)]
    training = steady + [rig.recorded(varied_run(seed)) for seed in rig.VARIED_TRAINING_SEEDS]
    sudden, envelope = site_from(training).stopping
    candidates = {
        "The site": Ours(sudden, envelope),
        "Its pca-lstm alone": Ours(sudden),
        "A site from the steady run alone": Ours(*site_from(steady).stopping),
    }
    speeds = list(enumerate(SPEEDS_RPM, 50_000))
    late_feeds = [(runaway(rpm, n), FAULT_S + s) for n, rpm in speeds for s in FEED_DELAYS_S]
    rows = [["A runaway, with the feed begun in it", *strike_cells(candidates, late_feeds)]]
    for what in ("speed", "wind", "pitch"):
        cases = [(building(what, rpm, seed), 0.0) for seed, rpm in speeds]
        rows.append([f"The {what} runs away over a minute", *strike_cells(candidates, cases)])
    healthy = [*training, *(rig.run(speed, 60_000, 600) for speed in rig.SPEEDS)]
    for fault, rise_s in product(("growing-imbalance", "loose-mount"), (3.0, SLOW_S)):
        title = f"{fault.replace('-', ' ').capitalize()}, over {rise_s:g} s"
        rows.append([title, *overload_cells(candidates, fault, rise_s, healthy)])
    print(rows, flush=True)
    day = (
        rig.run(speed, 10_000 + 100 * index + number, rig.RUN_S)
        for number in range(rig.RUNS_A_SPEED)
        for index, speed in enumerate(rig.SPEEDS)
    )
    rows.append(["Healthy: 24 h of steady runs", *healthy_cells(candidates, day)])
    varied = (rig.recorded(varied_run(seed)) for seed in rig.VARIED_SEEDS)
    rows.append(["Healthy: varied runs", *healthy_cells(candidates, varied)])
    method = (
        "The site is made by `init --stop` from the runs of the next section, and is tried at the "
        "same six speeds. The feed of a runaway begins at each quarter second from the loss of the "
        "generator to the strike. The speed and the wind grow threefold. Those four rows count the "
        "runs that end in a strike if nobody watches. A run is stopped if the stop comes before "
        "the strike, and saved if the rig then winds down without one. An imbalance or a loose "
        "mount is in time if it is stopped before a load is twice the largest of any healthy run, "
        "at any of the speeds. Those runs end 5 s after the fault has reached its full size."
    )
    return [Table("Turbine rig, bad states (simulated)", method, ["Case", *candidates], rows)]
