"""La Haute Borne: time in alarm over half a year, and losses of power injected into it."""

from dataclasses import replace

import numpy as np

from benchmarks.quality.rivals import train
from benchmarks.quality.slow_rivals import PRODUCING_KW, binned_power_curve, mahalanobis
from benchmarks.quality.table import Table, dataset
from rigwatch.backtest.replay import replay
from rigwatch.pipeline.settings import Model
from rigwatch.pipeline.stream import Pipeline
from rigwatch.recordings import parse_time, read_recording
from rigwatch.recordings.fleet import columns_by_asset

DAY_ROWS = 144
SPACING_DAYS, FIRST_DAYS = 7, (1, 4)
# The share of the power that is lost, and the days over which that builds.
LOSSES = ((0.05, 0), (0.1, 0), (0.2, 0), (0.4, 0), (-0.2, 0), (0.2, 2))


def halves():
    farm = read_recording(dataset("wind-farm/la-haute-borne-2014.csv.gz"))
    middle_s = parse_time("2014-07-01")
    return farm.between(None, middle_s), farm.between(middle_s, None)


def ours(bundle):
    """Return a function from a recording to each turbine's alarm flags, and the stream's."""

    def alarmed(recording):
        result = replay(Pipeline("farm", [Model(bundle)]), recording)
        (trace,) = result.traces.values()
        return {name: own.alarmed for name, own in trace.assets.items()}, result.alarmed

    return alarmed


def plain(training, learn, inputs):
    """A baseline for each turbine. `inputs` picks its arguments from a recording."""
    models = {name: learn(*inputs(training, name)) for name in columns_by_asset(training.channels)}

    def alarmed(recording):
        flags = {name: model(*inputs(recording, name)) for name, model in models.items()}
        return flags, np.any([*flags.values()], axis=0)

    return alarmed


def candidates(training):
    for kind in ("normal-behaviour", "drift", "lstm-ae"):
        yield kind, ours(train(kind, [training], 0, per_day=None))
    yield (
        "Binned power curve",
        plain(
            training,
            binned_power_curve,
            lambda r, t: r.select([f"{t}/Ws_avg", f"{t}/P_avg"]).values.T,
        ),
    )
    yield (
        "Mahalanobis distance",
        plain(training, mahalanobis, lambda r, t: [r.values[:, columns_by_asset(r.channels)[t]]]),
    )


def caught(alarmed, test, healthy, loss, rise_days):
    """The share of losses with a new alarm within a day of their full size, that the healthy
    data does not raise anyway."""
    length, hits = (1 + rise_days) * DAY_ROWS, []
    factors = 1 - loss * np.minimum(np.arange(1, length + 1) / max(rise_days * DAY_ROWS, 1), 1)
    for first_day in FIRST_DAYS:
        starts = range(first_day * DAY_ROWS, len(test.times) - length, SPACING_DAYS * DAY_ROWS)
        values, columns = test.values.copy(), [test.index(f"{name}/P_avg") for name in healthy]
        for start in starts:
            values[start : start + length, columns] *= factors[:, None]
        for name, flags in alarmed(replace(test, values=values))[0].items():
            producing = test.column(f"{name}/P_avg") > PRODUCING_KW
            hits += [
                not flags[start - 1] and (flags & ~healthy[name])[start : start + length].any()
                for start in starts
                if producing[start + length - DAY_ROWS : start + length].mean() >= 0.5
            ]
    return np.mean(hits), len(hits)


def compare(training, test):
    quiet, keen = [], []
    for name, alarmed in candidates(training):
        healthy, anywhere = alarmed(test)
        shares = [f[test.column(f"{t}/P_avg") > PRODUCING_KW].mean() for t, f in healthy.items()]
        count = sum(int((np.diff(flags.astype(int)) > 0).sum()) for flags in healthy.values())
        quiet.append([name, *(f"{x:.1%}" for x in (*shares, anywhere.mean())), str(count)])
        found = [caught(alarmed, test, healthy, *loss) for loss in LOSSES]
        keen.append([name, *(f"{share:.0%}" for share, _ in found)])
        print(quiet[-1], keen[-1], flush=True)
    return quiet, keen, found[0][1]


def measure(seeds):
    training, test = halves()
    quiet, keen, count = compare(training, test)
    turbines = [*columns_by_asset(test.channels)]
    return [
        Table(
            "Wind farm: time in alarm",
            "La Haute Borne, all channels, no options: trained on the first half of 2014 and "
            "replayed on the second, which has no labels and holds real faults and stops. A "
            f"turbine's column is the share of its producing rows (over {PRODUCING_KW:g} kW) in "
            "alarm. The farm's is the share of all rows with any alarm, sensor checks included. "
            "The baselines are fitted to each turbine and alarm above the 99th percentile of their "
            "training scores. The power curve has bins of 0.5 m/s, and takes a 6 h mean of the "
            "clipped error over its spread.",
            ["Detector", *turbines, "The farm", "Alarms"],
            quiet,
        ),
        Table(
            "Wind farm: losses of power",
            "The same models. The power of each turbine is scaled at fixed times, twice a week, "
            f"wherever it then produces for half of the day: about {count} cases a cell. A loss "
            "counts if an alarm that the healthy data does not raise starts within a day of its "
            "full size.",
            ["Detector", "-5%", "-10%", "-20%", "-40%", "+20%", "-20%, over 2 days"],
            keen,
        ),
    ]
