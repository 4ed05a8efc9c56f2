"""What the turbines of a fleet share in training: one set of roles, and the weather."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rigwatch.detect.normal_behaviour._weather import weather_in
from rigwatch.samples import Bools, Floats
from rigwatch_training.normal_behaviour.history import History

# Of the weather, which a turbine must allow for while it has none to compare itself with
_ALONE_QUANTILE = 0.95


@dataclass(frozen=True)
class Errors:
    """Of one turbine's temperatures in one file."""

    asset: str
    file: str
    times: Floats
    by_response: Mapping[int, tuple[str, Floats]]  # with the name of its signal


@dataclass(frozen=True)
class FleetPlan:
    roles: Mapping[str, Sequence[str]]  # the conditions, the responses and the load
    weather: Sequence[Errors] = ()

    def weather_of(self, asset: str, history: History) -> Floats:
        """[rows, responses], and NaN where no other turbine ran."""
        found = np.full(history.measured.shape, np.nan)
        for own in (own for own in self.weather if own.asset == asset):
            for at, (_, series) in own.by_response.items():
                found[_rows_in(history, own.file), at] = series
        return found


def heat_errors(
    asset: str, history: History, expected: Floats, names: Sequence[str]
) -> Iterator[Errors]:
    gaps = np.where(history.running[:, None], history.measured - expected, np.nan)
    heats = {at: names[r.column] for at, r in enumerate(history.settings.responses) if r.is_heat}
    for file in dict.fromkeys(history.run_names):
        rows = _rows_in(history, file)
        by_response = {at: (name, gaps[rows, at]) for at, name in heats.items()}
        yield Errors(asset, file, history.times[rows], by_response)


def shared(errors: Iterable[Errors]) -> Iterator[Errors]:
    """Turn each into the part that the other turbines have too."""
    by_file = defaultdict(list)
    for own in errors:
        by_file[own.file].append(own)
    for every in by_file.values():
        times = np.unique(np.concatenate([own.times for own in every]))
        by_signal = defaultdict(list)
        for own in every:
            for signal, series in own.by_response.values():
                by_signal[signal].append((np.searchsorted(times, own.times), series))
        for some in by_signal.values():
            table = np.full((len(some), len(times)), np.nan)
            for row, (places, series) in zip(table, some, strict=True):
                row[places] = series
            for row, (places, series) in zip(weather_in(table), some, strict=True):
                series[:] = row[places]  # in place, since a large farm's would not fit twice
        yield from every


def slack_when_alone(weather: Floats, spread: Floats) -> list[float]:
    sizes = (own[~np.isnan(own)] for own in np.abs(weather / spread).T)
    return [float(np.quantile(own, _ALONE_QUANTILE)) if len(own) else 0.0 for own in sizes]


def _rows_in(history: History, file: str) -> Bools:
    return np.isin(history.runs, [at for at, name in enumerate(history.run_names) if name == file])
