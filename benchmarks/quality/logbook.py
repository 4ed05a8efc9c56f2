"""Four turbines against their operator's logbook, each year trained on the other."""

import numpy as np
import pandas as pd

from benchmarks.quality._sites import Site
from benchmarks.quality.table import Table, dataset
from rigwatch.backtest._logbook import Alarms, LogbookMetrics, measure_logbook
from rigwatch.backtest._logbook import measure as measure_alarms
from rigwatch.detect._part_names import part_in
from rigwatch.recordings import ReadOptions, read_recording
from rigwatch.recordings._logbook import read_logbook
from rigwatch.recordings.fleet import columns_by_asset
from rigwatch_training.name_hints import words_in

YEARS = {2017: 2016, 2016: 2017}  # each with the one that it is trained on
_LOGGED_PARTS = ("gearbox", "generator", "bearings", "transformer", "hydraulics")
_DEVIATIONS, _MEAN_DAYS, _ROUNDS = 4.0, 3, 10


def year(number):
    return dataset(f"wind-farm-failures/{number}.csv.gz")


def failures():
    return read_logbook(dataset("wind-farm-failures/logbook.csv"), ReadOptions())


def ours(number):
    result = Site(year(YEARS[number])).model.replay_in_full(read_recording(year(number)))
    return measure_logbook(result, failures())


def _design(recording, asset):
    names = ("Grd_Prod_Pwr_Avg", "Gen_RPM_Avg", "Amb_Temp_Avg")
    power, speed, outdoors = recording.select([f"{asset}/{name}" for name in names]).values.T
    return np.column_stack([np.ones(len(power)), power, power**2, speed, outdoors])


def _deviation(errors):
    return 1.4826 * np.nanmedian(np.abs(errors - np.nanmedian(errors)))


def _huber(design, target):
    known = np.isfinite(design).all(axis=1) & np.isfinite(target)
    design, target, roots = design[known], target[known], np.ones(known.sum())
    for _ in range(_ROUNDS):
        weights = np.linalg.lstsq(design * roots[:, None], target * roots)[0]
        errors = target - design @ weights
        roots = np.sqrt(1 / np.maximum(np.abs(errors) / (1.345 * _deviation(errors)), 1))
    return weights


def _errors(recording, signal, fits):
    """[days, turbines], less the median of the others."""
    table = pd.DataFrame(
        {a: recording.column(f"{a}/{signal}") - _design(recording, a) @ w for a, w in fits.items()}
    )
    return table.apply(lambda own: own - table.drop(columns=own.name).median(axis=1))


def linear(number, *, on_daily_errors):
    training, test = read_recording(year(YEARS[number])), read_recording(year(number))
    columns, flags = columns_by_asset(test.channels), {}
    for signal in dict.fromkeys(name.partition("/")[2] for name in test.channels):
        if "Temp" not in signal or (part := part_in(words_in(signal))) not in _LOGGED_PARTS:
            continue
        fits = {a: _huber(_design(training, a), training.column(f"{a}/{signal}")) for a in columns}
        daily, later = (_errors(one, signal, fits) for one in (training, test))
        usual = daily if on_daily_errors else daily.rolling(_MEAN_DAYS).mean()
        for asset, means in later.rolling(_MEAN_DAYS).mean().items():
            is_hot = means.to_numpy() > _DEVIATIONS * _deviation(usual[asset].to_numpy())
            flags[asset, part] = is_hot | flags.get((asset, part), False)
    alarms = [
        Alarms(*key, test.times[np.diff(own.astype(int), prepend=0) > 0], own)
        for key, own in flags.items()
    ]
    has_data = {a: np.isfinite(test.values[:, own]).any(axis=1) for a, own in columns.items()}
    return measure_alarms(test.times, has_data, alarms, failures())


def measure(seeds):
    methods = {
        "A site from `init`": ours,
        "Linear, by the scatter of single days": lambda n: linear(n, on_daily_errors=True),
        "Linear, by the scatter of its means": lambda n: linear(n, on_daily_errors=False),
    }
    rows = []
    for name, method in methods.items():
        each = [method(number) for number in YEARS]
        both = sum(each, LogbookMetrics())
        rows.append(
            [
                name,
                f"{both.named} of {len(both.failures)} ({each[0].named} and {each[1].named})",
                f"{both.by_chance:.1f}",
                " and ".join(f"{one.time_in_alarm:.1%}" for one in each),
                " and ".join(f"{one.false_alarms_a_month:.2f}" for one in each),
            ]
        )
    method = (
        "Daily means of four 2 MW turbines from EDP Open Data, with EDP's logbook. Each year is "
        "replayed on models of the other, with no options, and pairs of figures are for 2017 and "
        "2016. [Logbooks](../reference/farm.md#against-a-logbook) defines the columns. The linear "
        "baseline fits each temperature of the five logged parts to the power, its square, the "
        "generator's speed and the outdoor temperature. It takes off the other turbines' median "
        f"error, and alarms when the mean of {_MEAN_DAYS} days is {_DEVIATIONS:g} robust standard "
        "deviations too hot. The detector's design was chosen with these years in view, and the "
        "failures are few, so expect less on another farm."
    )
    header = [
        "Method",
        "Failures named",
        "By chance",
        "Healthy days in alarm",
        "False alarms a turbine-month",
    ]
    return [Table("Wind farm: real failures", method, header, rows)]
