"""Simulated turbines, and shorthands for changing them."""

from dataclasses import replace

import numpy as np

from rigwatch.simulate.scenario import simulate
from rigwatch.timetext import DAY_S

DAY_ROWS = 144


def turbines(days, seed, count=1, **options):
    (farm,) = simulate("wind-farm", duration_s=days * DAY_S, seed=seed, turbines=count, **options)
    return farm


def windy(days, seed, count=1, **options):
    return turbines(days, seed, count, **{"wind_m_s": 9.0, "upsets_per_day": 0, **options})


def changed(recording, channels, first_day, change, last_day=None):
    values = recording.values.copy()
    rows = slice(round(first_day * DAY_ROWS), last_day and round(last_day * DAY_ROWS))
    for column, name in enumerate(recording.channels):
        if name.startswith(channels):
            values[rows, column] = change(values[rows, column])
    return replace(recording, values=values)


def lost(values):
    return values * np.nan


def points(result):
    return [event.point for event in result.events]
