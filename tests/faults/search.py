"""Hunts for the run in which a blade comes nearest the tower, and for a false stop.

python -m tests.faults.search [RUNS [SEED]]
"""

import logging
import multiprocessing
import secrets
import sys
import tempfile
import tomllib
from collections import Counter
from dataclasses import replace
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
from hypothesis import HealthCheck, Phase, given, seed, settings, target
from hypothesis import strategies as st

from rigwatch.detect.bundle import load_bundle
from rigwatch.recordings import write_recording
from rigwatch.simulate.rig import FAULTS, Options, Rig, varied_run
from tests.faults.campaign import COMMANDS, RELEASED, Guarding, Plan, carry_out
from tests.faults.daq import CLOCKS, MISHAPS, Mishap
from tests.support.command import command

RATES_HZ = (200, 400, 1000, 2000, 4000)
_RUNS_A_HUNT = 125
# The faults of each hunt in turn. One hunt for all would climb only towards the slowest fade.
_HUNTS_FAULTS = (
    ("generator-loss",),
    ("generator-fade",),
    (),
    FAULTS,
    ("generator-loss", "generator-fade"),
)
# Those that hide an onset are drawn more often.
_KINDS = (*["outage"] * 10, *MISHAPS, *COMMANDS)
# These put a true jump into the readings, and would be all that a hunt for false stops found.
_LIKE_FAULTS = ("second-sender", "freezing")


def _scaled(least, most):
    """Whole steps, since Hypothesis climbs those. Each is the same factor."""
    return st.integers(0, 60).map(lambda step: round(least * (most / least) ** (step / 60), 4))


@st.composite
def plans(draw, faults):
    """With no `faults`, the rig is healthy."""
    # One in five comes while the quick guards are still waking.
    onset_s = draw(_scaled(1.0, 3.0) if draw(st.integers(0, 4)) == 3 else _scaled(3.0, 14.0))
    mishaps = []
    kinds = [kind for kind in _KINDS if faults or kind not in _LIKE_FAULTS]
    for kind in draw(st.lists(st.sampled_from(kinds), min_size=1, max_size=4)):
        size = draw(_scaled(*MISHAPS[kind][:2])) if kind in MISHAPS else 0.0
        # It covers the onset, or comes just around it, or within a few seconds.
        steps = [
            st.integers(-20, 0),
            st.integers(-20, 0),
            st.integers(-15, 5),
            st.integers(-150, 200),
        ]
        place = draw(st.integers(0, 3))
        after_s = draw(steps[place]) * (size / 20 if place < 2 and size else 0.02)
        mishaps.append(Mishap(round(max(onset_s + after_s, 0.1), 3), kind, size))
    plan = Plan(
        seed=draw(st.integers(0, 10**6 - 1)),
        rate_hz=draw(st.sampled_from(RATES_HZ)),
        message_s=draw(st.sampled_from([0.02, 0.005, 0.01, 0.05, 0.1])),
        clock=draw(st.sampled_from(CLOCKS[:1] + CLOCKS)),
        is_dated=draw(st.booleans()),
        speed_rpm=draw(st.sampled_from([85.0, 75.0, 95.0, 105.0])),
        mishaps=tuple(mishaps),
    )
    if not faults:
        return plan
    fault = draw(st.sampled_from(faults))
    rise_s = 0.0 if fault in ("generator-loss", "imbalance") else draw(_scaled(0.1, 10.0))
    plan = replace(plan, fault=fault, fault_s=onset_s, rise_s=rise_s)
    if fault == "pitch-runaway":  # any faster, and a gust can strike sooner than a watchdog acts
        plan = replace(plan, speed_rpm=min(plan.speed_rpm, 95.0))
    if fault == "generator-loss" and draw(st.integers(0, 5)) == 5:
        verb = draw(st.sampled_from(COMMANDS[:3]))
        at_s = onset_s + draw(_scaled(0.1, 2.0))
        after = Mishap(at_s, verb), Mishap(at_s + draw(_scaled(0.1, 2.0)), "reset")
        plan = replace(plan, mishaps=(*plan.mishaps[1:], *after), is_deaf=True)
    return plan


def hunt(guarding, faults, hunt_seed, runs=_RUNS_A_HUNT):
    """Return each plan that was tried, with its outcome."""
    tried = []

    @seed(hunt_seed)
    @settings(
        max_examples=runs,
        phases=[Phase.generate, Phase.target],
        suppress_health_check=list(HealthCheck),
        derandomize=False,
        deadline=None,
        database=None,
    )
    @given(plans(faults))
    def attempt(plan):
        outcome = carry_out(plan, guarding)
        tried.append((plan, outcome))
        if not faults:
            target(min(outcome.highest_score, 1.0))
        elif outcome.was_armed and not plan.is_deaf:  # a deaf rig always strikes
            target(-outcome.least_clearance_m)

    attempt()
    return tried


def is_false_stop(plan, outcome):
    return bool(not plan.fault and outcome.stopped_by and not outcome.is_watchdog)


def make_site(folder):
    """As a user would, from a steady run and some with spin-ups, waves and commands."""
    for number, options in enumerate([Options(seed=1, duration_s=350), *map(varied_run, range(4))]):
        run = Rig(options).advance(round(options.duration_s * options.rate_hz))
        write_recording(folder / "healthy" / f"{number}.csv", [run.select(run.channels[:-1])])
    done = command("init", folder / "healthy", "--stop", "-o", folder / "site")
    assert done.status == 0, done.err
    return folder / "site"


@cache
def guarding_of(site):
    if site is None:
        return RELEASED
    (keys,) = tomllib.loads((site / "rigwatch.toml").read_text("utf-8"))["streams"].values()
    detectors = [each | {"model": site / each["model"]} for each in keys["detectors"]]
    bundles = {each["model"]: load_bundle(each["model"]) for each in detectors}
    keys = {key: value for key, value in keys.items() if key not in ("topic", "black_box")}
    return Guarding(keys | {"detectors": detectors}, bundles)


def _hunt(job):
    site, faults, hunt_seed = job
    return site, hunt(guarding_of(site), faults, hunt_seed)


def _one_mishap(job):
    site, kind, size, number = job
    random = np.random.default_rng(number)
    plan = Plan(
        seed=number,
        rate_hz=RATES_HZ[number % len(RATES_HZ)],
        clock=str(random.choice(CLOCKS)),
        is_dated=bool(random.integers(2)),
        mishaps=(Mishap(random.uniform(3, 7), kind, size),),
    )
    return kind, size, carry_out(plan, guarding_of(site))


def _print_nuisance(pool, sites, first_seed):
    """A search seeks out the worst, so how often it happens is counted on plain draws."""
    cases = [
        (kind, float(f"{size:.1g}"))
        for kind, (least, most, _) in MISHAPS.items()
        for size in np.geomspace(least, most, 5)
    ] + [(verb, 0.0) for verb in COMMANDS]
    jobs = product(cases, sites, range(len(RATES_HZ)))
    jobs = [(site, *case, (first_seed + n) % 10**6) for n, (case, site, _) in enumerate(jobs)]
    cells = {}
    for kind, size, outcome in pool.imap(_one_mishap, jobs, 10):
        counts = cells.setdefault(kind, {}).setdefault(size, Counter())
        counts["runs"] += 1
        counts["watchdog" if outcome.is_watchdog else "stop"] += bool(outcome.stopped_by)
    for kind, sizes in cells.items():
        shown = (f"{size:g}: {c['watchdog']}+{c['stop']}/{c['runs']}" for size, c in sizes.items())
        print(f"{kind} (size: watchdog + stop / runs)", *shown, sep="  ")


def main(runs=10_000, first_seed=None):
    first_seed = secrets.randbelow(10**9) if first_seed is None else first_seed
    print(f"Seed {first_seed}", flush=True)
    counts, least_m, seen = Counter(), {}, set()
    with tempfile.TemporaryDirectory() as folder:
        sites = None, make_site(Path(folder))
        hunts = range(runs // _RUNS_A_HUNT)
        jobs = [
            (sites[n % 2], _HUNTS_FAULTS[n // 2 % len(_HUNTS_FAULTS)], first_seed + n)
            for n in hunts
        ]
        with multiprocessing.get_context("spawn").Pool(None, logging.disable) as pool:
            for site, tried in pool.imap_unordered(_hunt, jobs):
                name = "init" if site else "released"
                print(f"{len(tried)} more runs with {name}", file=sys.stderr, flush=True)
                for plan, outcome in tried:
                    is_armed = bool(plan.fault and outcome.was_armed and not plan.is_deaf)
                    counts[name, "runs"] += 1
                    counts[name, "healthy"] += not plan.fault
                    counts[name, "faults on an armed rig"] += is_armed
                    counts[name, "false stops"] += is_false_stop(plan, outcome)
                    counts[name, "strikes"] += outcome.is_strike
                    if is_armed:
                        least_m[name] = min(least_m.get(name, 1.0), outcome.least_clearance_m)
                    counts[name, "different plans"] += (name, plan) not in seen
                    seen.add((name, plan))
                    if outcome.is_strike or is_false_stop(plan, outcome):
                        print(name, plan, outcome, flush=True)
            print(*sorted(counts.items()), f"Least clearance, m: {least_m}", sep="\n", flush=True)
            _print_nuisance(pool, sites, first_seed)
    return int(any(count for (_, what), count in counts.items() if what == "strikes"))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
