"""Predicts each response from the conditions, and scores its smoothed error."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from rigwatch.detect._components import Comparison, Component, Sums, SumsByDay
from rigwatch.detect.base import Details, Detector, Figure, Scores
from rigwatch.detect.bundle import Bundle
from rigwatch.detect.manifest import Channel
from rigwatch.detect.normal_behaviour._baselines import Baselines
from rigwatch.detect.normal_behaviour._figures import comparisons, power_curve
from rigwatch.detect.normal_behaviour._weather import weather_of_each
from rigwatch.detect.normal_behaviour.errors import (
    AfterGaps,
    SmoothedErrors,
    Spell,
    Spells,
    Wander,
    error_sizes,
    judged_errors,
)
from rigwatch.detect.normal_behaviour.features import Features
from rigwatch.detect.normal_behaviour.settings import Settings
from rigwatch.dsp.running import Streak
from rigwatch.samples import Bools, Floats
from rigwatch.timetext import DAY_S, duration_text

_LARGEST_READING = 1e100
_WORKING_SHARE = 0.15  # of the rated load: conditions in which a healthy machine would not stand
_SMOOTHINGS_BEFORE, _SMOOTHINGS_AFTER = 60, 4
# Of running, for a new part's baseline. Longer averages more weather, and hides more of a fault.
_SETTLING_S, _FEWEST_SETTLING_ROWS, _MOST_SETTLING_SMOOTHINGS = 7 * DAY_S, 7, 28
_MOST_SLACK_OF_A_PEER = 0.5  # spreads; a turbine that is less sure has no say in the weather


@dataclass(frozen=True)
class Prediction:
    """Each is [rows, responses], but for the flags."""

    measured: Floats
    expected: Floats
    errors: Floats  # NaN where not judged
    known: Bools
    running: Bools
    spread: Floats | float = 1.0
    slack: Floats | float = 0.0  # spreads, by which lost conditions widen the allowed error


class NormalBehaviour(Detector):
    blames_at_peak = True
    clear_below = 0.7

    def __init__(self, bundle: Bundle) -> None:
        super().__init__(bundle)
        self._settings = settings = self.read_settings(Settings)
        self._columns = [response.column for response in settings.responses]
        self._channels = [self.manifest.channels[column] for column in self._columns]
        self._tolerances = np.array([response.tolerance for response in settings.responses])
        self._is_heat = np.array([response.is_heat for response in settings.responses])
        self._groups = settings.responses_by_component
        rows = max(round(_SETTLING_S * self.manifest.rate_hz), _FEWEST_SETTLING_ROWS)
        self._baselines = Baselines(
            min(rows, _MOST_SETTLING_SMOOTHINGS * settings.smoothing_samples),
            np.arange(len(self._columns)) < settings.predicts_load,
        )
        self.restart()

    @property
    def components(self) -> Sequence[Component]:
        return [
            Component("", name, tuple(self._channels[at].name for at in own))
            for name, own in self._groups.items()
        ]

    @property
    def rising_only(self) -> Collection[str]:
        return {self._channels[at].name for at in np.flatnonzero(self._is_heat)}

    @property
    def warm_up_s(self) -> float:
        return self._settings.warm_up_samples / self.manifest.rate_hz

    @property
    def span_s(self) -> float:
        return self._settings.smoothing_samples / self.manifest.rate_hz

    @property
    def clear_after_s(self) -> float:
        rows = 5 if self._settings.smoothing_samples > 2 else 1  # a day's mean does not chatter
        return max(rows / self.manifest.rate_hz, self.span_s / 6)

    def restart(self) -> None:
        """The baselines stay, since they are of the machine and not of the run."""
        self._smoothed = SmoothedErrors(self._settings.smoothing_samples, len(self._columns))
        self._wander = Wander(self._settings, self.manifest.rate_hz)
        self._spells, self._gaps = Spells(len(self._columns)), AfterGaps(self._settings)
        self.skip(0)

    def skip(self, row_count: int) -> None:
        """Wear outlasts a gap, so only the weather is forgotten."""
        self._features, self._standing = Features(self._settings), Streak(1)
        self._gaps.gap_rows += row_count

    def renew(self, component: Component, days: SumsByDay | None) -> None:
        for at, name in zip(self._groups[component.name], component.channels, strict=True):
            own = None if days is None else (day.get(name, Sums()) for day in days)
            self._baselines.renew(at, own)
            self._smoothed.latest[at] = self._wander.mean.latest[at] = 0.0

    def memory(self) -> list[list[float]]:
        means = [mean.memory() for mean in self._features.means]
        errors = [self._smoothed.latest.tolist(), *self._spells.latest.tolist()]
        gaps = [self._gaps.gap_rows, self._gaps.waiting_rows, self._gaps.waited_rows]
        return [*means[:2], *errors, self._wander.mean.latest.tolist(), gaps, *means[2:]]

    def recall(self, memory: list[list[float]]) -> None:
        for mean, found in zip(self._features.means, [*memory[:2], *memory[8:]], strict=False):
            mean.recall(found)
        self._smoothed.latest, self._spells.latest = np.array(memory[2]), np.array(memory[3:6])
        if len(memory) > 6:  # an earlier release's snapshot ends there
            self._wander.mean.latest = np.array(memory[6])
            self._gaps.gap_rows, self._gaps.waiting_rows, self._gaps.waited_rows = memory[7]

    def wear(self) -> dict[str, list[float]]:
        table = np.vstack([self._smoothed.latest, self._spells.latest]).T.tolist()
        return {channel.name: own for channel, own in zip(self._channels, table, strict=True)}

    def recall_wear(self, wear: Mapping[str, list[float]]) -> None:
        for at, channel in enumerate(self._channels):
            if channel.name in wear:
                self._smoothed.latest[at], *spell = wear[channel.name]
                self._spells.latest[:, at] = spell

    def score(self, times: Floats, values: Floats) -> Scores:
        return self.score_together([self], times, [values])[0]

    @classmethod
    def score_together(
        cls, fleet: Sequence[Self], times: Floats, values: Sequence[Floats]
    ) -> list[Scores]:
        found = [one._predict_next(own) for one, own in zip(fleet, values, strict=True)]
        shifted = [one._shifts(own) for one, own in zip(fleet, found, strict=True)]
        every = list(zip(fleet, found, shifted, strict=True))
        errors = [one._heat_errors(own, shifts) for one, own, (shifts, _) in every]
        return [
            one._judge(own, *shifts, weather)
            for (one, own, shifts), weather in zip(every, weather_of_each(errors), strict=True)
        ]

    def figures(self, times: Floats, values: Floats, row: int) -> list[Figure]:
        return self._figures(times, values, row, range(len(self._columns)))

    def component_figures(
        self, component: Component, times: Floats, values: Floats, row: int
    ) -> list[Figure]:
        return self._figures(times, values, row, self._groups[component.name])

    def _figures(
        self, times: Floats, values: Floats, row: int, among: Sequence[int]
    ) -> list[Figure]:
        load = [0] if self._has_load(among) else []
        settings, length = self._settings, self._settings.smoothing_samples
        first = max(row - _SMOOTHINGS_BEFORE * length, 0)
        times, values = (x[first : row + _SMOOTHINGS_AFTER * length] for x in (times, values))
        row -= first
        found = self._predict(Features(settings), values)
        if not found.known[: row + 1].any():
            return []
        smoothed = SmoothedErrors(length, len(self._columns)).after(found.errors)
        shares = error_sizes(settings, smoothed)[row] / self._tolerances
        shown = list(dict.fromkeys([max(among, key=shares.item), *load]))
        channels = [self._channels[at] for at in shown]
        measured, expected = found.measured[:, shown], found.expected[:, shown]
        figures = [*comparisons(channels, times, measured, expected, row, length)]
        if load:
            running = (found.known & found.running)[: row + 1]
            figures += power_curve(self.manifest, settings, values[: row + 1], running)
        return figures

    def _has_load(self, responses: Sequence[int]) -> bool:
        return self._settings.predicts_load and responses[0] == 0

    def _predict_next(self, values: Floats) -> Prediction:
        found = self._predict(self._features, values)
        is_heard = found.known | ~np.isnan(found.measured).all(axis=1)
        found.errors[np.ix_(self._gaps.unsure(is_heard), self._is_heat)] = np.nan
        return found

    def _predict(self, features: Features, values: Floats) -> Prediction:
        settings, inputs = self._settings, features.of(values)
        measured = values[:, self._columns].clip(-_LARGEST_READING, _LARGEST_READING)
        expected, spread = np.full((2, *measured.shape), np.nan)
        if inputs.known.any():
            outputs = self.graph.run(features=inputs.features[inputs.known])
            expected[inputs.known], spread[inputs.known] = outputs["expected"], outputs["spread"]
        slack = features.slack(inputs)
        expected[np.isnan(slack)] = np.nan
        errors = judged_errors(settings, measured, expected, spread, inputs.running, slack)
        return Prediction(measured, expected, errors, inputs.known, inputs.running, spread, slack)

    def _shifts(self, found: Prediction) -> tuple[Floats, Bools]:
        gaps = np.where(np.isnan(found.errors), np.nan, found.measured - found.expected)
        return self._baselines.after(gaps, found.expected)

    def _heat_errors(self, found: Prediction, shifts: Floats) -> dict[str, Floats]:
        has_say = ~np.isnan(found.errors) & (found.slack < _MOST_SLACK_OF_A_PEER)
        gaps = np.where(has_say, found.measured - found.expected - shifts, np.nan)
        return {self._channels[at].name: gaps[:, at] for at in np.flatnonzero(self._is_heat)}

    def _judge(
        self, found: Prediction, shifts: Floats, settling: Bools, weather: Mapping[str, Floats]
    ) -> Scores:
        settings, threshold = self._settings, self.manifest.thresholds["error"]
        expected, slack = found.expected + shifts, found.slack + np.zeros(shifts.shape)
        for at in np.flatnonzero(self._is_heat):
            shared = weather[self._channels[at].name]
            expected[:, at] += np.nan_to_num(shared)
            slack[:, at] += np.isnan(shared) * settings.responses[at].lone_slack
        errors = judged_errors(
            settings, found.measured, expected, found.spread, found.running, slack
        )
        errors[np.isnan(found.errors)] = np.nan
        plain = self._smoothed.after(errors)
        smoothed = self._wander.removed(plain, ~np.isnan(errors))
        shares = error_sizes(settings, smoothed) / self._tolerances
        usual = expected + (plain - smoothed) * found.spread  # as it has run in recent weeks
        spell = self._spells.after(shares, ~np.isnan(errors), found.measured, usual)
        sizes = np.where(np.isnan(expected + found.measured), np.nan, shares)
        weights = np.square(np.nan_to_num(sizes))
        if settings.predicts_load:
            # The others are predicted from the load, so a wrong load puts them off too.
            is_off = sizes[:, 0] >= self.clear_below * threshold
            weights[is_off, 0] = 2 * weights[is_off].max(axis=1)

        notices, components = self._standing_notice(found), {}
        judged = np.where(np.isnan(errors), np.nan, expected)
        for name, own in self._groups.items():
            is_cold = (smoothed[:, own] < -threshold * self._tolerances[own]) & self._is_heat[own]
            notices[f"cold:{name}"] = np.asarray(is_cold.any(axis=1))
            notices[f"new-baseline:{name}"] = np.asarray(settling[:, own].all(axis=1))
            shortfalls = self._shortfalls(found, expected) if self._has_load(own) else None
            components[name] = Scores(
                np.fmax.reduce(sizes[:, own], axis=1) / threshold,
                weights[:, own],
                {},
                details=partial(self._details, spell, weights, own),
                columns=[self._columns[at] for at in own],
                comparison=Comparison(
                    found.measured[:, own], judged[:, own], shifts[:, own], shortfalls
                ),
            )

        blame = np.zeros((len(sizes), len(self.manifest.channels)))
        blame[:, self._columns] = weights
        statistics = {"error": (error := np.fmax.reduce(sizes, axis=1))}
        for channel, series in zip(self._channels, expected.T, strict=True):
            statistics[f"expected_{channel.name}"] = series
        details = partial(self._details, spell, weights, range(len(self._columns)))
        return Scores(error / threshold, blame, statistics, notices, details, components=components)

    def _details(self, spell: Spell, weights: Floats, among: Sequence[int], row: int) -> Details:
        worst = max(among, key=weights[row].item)
        name = self._settings.responses[worst].component
        whose = {"part": name} if name else {}
        if not (count := round(spell.rows[row, worst])):
            return whose
        measured, expected = (
            float(sums[row, worst] / count) for sums in (spell.measured, spell.expected)
        )
        is_load = self._has_load([worst])
        problem = _sentence(self._channels[worst], measured, expected, as_share=is_load)
        problem += f", averaged over {duration_text(count / self.manifest.rate_hz)}"
        return {**whose, "problem": problem, "measured": measured, "expected": expected}

    def _shortfalls(self, found: Prediction, expected: Floats) -> Floats:
        sign = -1 if self._settings.load and self._settings.load.is_negative else 1
        made, due = sign * found.measured[:, 0], sign * expected[:, 0]
        short = np.where(found.running, due - made, 0.0)
        table = np.column_stack([due, short, np.where(found.running, 0.0, due)])
        return np.where(np.isfinite(table), table, 0.0)

    def _standing_notice(self, found: Prediction) -> dict[str, Bools]:
        load = self._settings.load
        if load is None or not self._settings.predicts_load:
            return {}
        stands = found.known & ~found.running
        should_run = np.abs(found.expected[:, 0]) > _WORKING_SHARE * load.rated
        # A lull within a long stop neither counts nor ends it.
        paused = ~found.known | (stands & ~should_run)
        rows = self._standing.count(stands[:, None], paused[:, None])[:, 0]
        return {"standing": rows >= self._settings.warm_up_samples}


def _sentence(channel: Channel, measured: float, expected: float, *, as_share: bool) -> str:
    def amount(value: float) -> str:
        return f"{float(f'{value:.3g}'):g} {channel.unit}".strip()

    gap = (measured - expected) / expected if as_share and expected else measured - expected
    size = f"{abs(gap):.0%}" if as_share and expected else amount(float(f"{abs(gap):.2g}"))
    side = "above" if gap > 0 else "below"
    return f"{channel.name} was {size} {side} the expected {amount(expected)}"
