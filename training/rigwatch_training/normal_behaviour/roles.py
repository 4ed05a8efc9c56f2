"""Works out which channels are conditions, which is the load, and which are responses."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from rigwatch.detect.manifest import Channel
from rigwatch.dsp.running import LastValid, RunningMean
from rigwatch.samples import Bools, Floats
from rigwatch_training.angles import wraps_round
from rigwatch_training.name_hints import hint_of
from rigwatch_training.normal_behaviour import _names
from rigwatch_training.regression import Ramps

_MOST_ROWS, _FEWEST_ROWS, _BLOCKS = 6000, 40, 24
_EXPLAINED = 0.5  # of a channel's variation, for it to count as predicted
# Of some response's error, for an unnamed channel to count as a condition. It may be a vane or a
# controller's signal that the next service changes, so a small gain is not worth the risk.
_LEAST_GAIN = 0.25
_REST_SHARE, _LEAST_RESTING, _PILE_UP = 0.02, 0.03, 3.0
_SLOW_STEP, _SLOW_WANDER = 0.25, 0.85  # of the standard deviation
_RISING_SHARE = 0.995
_SAME_FIT = 0.02  # of the variation


@dataclass
class Roles:
    """Each holds columns."""

    conditions: list[int] = field(default_factory=list)
    angles: list[int] = field(default_factory=list)  # those of the conditions that wrap round
    load: int | None = None
    responses: list[int] = field(default_factory=list)  # the load first, if it is predicted
    driver: int | None = None  # the condition that says most about the first response
    left_out: dict[int, str] = field(default_factory=dict)  # for their names, with the reason


@dataclass(frozen=True)
class Told:
    conditions: Sequence[int] | None = None
    responses: Sequence[int] | None = None
    load: int | None = None
    has_load: bool = True
    watches_all: bool = False  # also what nothing predicts


def rated(load: Floats) -> float:
    return float(np.nanquantile(np.abs(load), 0.99))


class _Evidence:
    """Quick fits on a sample of the rows, each judged on blocks that it has not seen."""

    def __init__(self, values: Floats, smoothing_samples: int, angles: Sequence[int]) -> None:
        step = 1 + len(values) // _MOST_ROWS
        filled = LastValid(values.shape[1]).fill(values)
        filled = np.where(np.isnan(filled), np.nanmedian(values, axis=0), filled)
        lengths = (smoothing_samples / 6, smoothing_samples)
        means = [RunningMean(n, values.shape[1]).after(filled)[::step] for n in lengths]
        self._values, filled = values[::step], filled[::step]
        self._terms = []
        for column in range(values.shape[1]):
            radians = np.radians(filled[:, column])
            lately = [
                (m[:, column] - m[:, column].mean()) / (m[:, column].std() or 1) for m in means
            ]
            ramps = Ramps.over(filled, [(column, min(8, 1 + len(filled) // 200))]).of(filled)
            parts = [np.cos(radians), np.sin(radians)] if column in angles else [ramps, *lately]
            self._terms.append(np.column_stack(parts))
        self._is_held_out = np.arange(len(filled)) * _BLOCKS // len(filled) % 3 == 1
        self.rows: Bools = np.ones(len(filled), dtype=bool)

    def keep_running(self, load: int) -> None:
        size = np.abs(self._values[:, load])
        self.rows = size > _REST_SHARE * rated(size)

    def error(self, target: int, given: Sequence[int]) -> float:
        """The mean absolute error, as a share of what it is with nothing given."""
        wanted = self._values[:, target]
        known = self.rows & ~np.isnan(wanted)
        fitted, tried = known & ~self._is_held_out, known & self._is_held_out
        if min(fitted.sum(), 2 * tried.sum()) < _FEWEST_ROWS:
            return 1.0
        design = np.hstack([np.ones((len(wanted), 1)), *(self._terms[c] for c in given)])
        wanted = wanted - np.median(wanted[fitted])
        gram = design[fitted].T @ design[fitted] + 0.1 * np.eye(design.shape[1])
        weights = np.linalg.solve(gram, design[fitted].T @ wanted[fitted])
        plain = np.abs(wanted[tried]).mean()
        return (
            float(np.abs(wanted[tried] - design[tried] @ weights).mean() / plain) if plain else 1.0
        )

    def explained(self, target: int, given: Sequence[int]) -> float:
        return 1 - self.error(target, given) ** 2


def find_roles(
    channels: Sequence[Channel], values: Floats, smoothing_samples: int, told: Told
) -> Roles:
    left_out = {} if told.watches_all else _names.showing_no_wear(channels)
    for at in (*(told.conditions or ()), *(told.responses or ()), told.load):
        left_out.pop(-1 if at is None else at, None)
    columns = [at for at in range(len(channels)) if not _is_counter(values[:, at])]
    columns = [at for at in columns if at not in left_out]
    angles = [at for at in range(len(channels)) if wraps_round(values[:, [at]])]
    hints = {at: None if at in angles else hint_of(channels[at]) for at in columns}
    hints |= {
        at: "response" for at in columns if not hints[at] and _names.is_heat_of_a_part(channels[at])
    }
    hints |= dict.fromkeys(told.responses or (), "response")
    evidence = _Evidence(values, smoothing_samples, angles)
    resting = [at for at in columns if at not in angles and _rests(values[:, at])]
    conditions = [*(told.conditions or (at for at in columns if hints[at] == "condition"))]
    # These may yet turn out to be conditions.
    open_ = [] if told.conditions else [at for at in columns if not hints[at] and at not in resting]

    load = told.load
    if load is None and told.has_load:
        named = [at for at in columns if hint_of(channels[at]) == "power" and at not in angles]
        others = [at for at in columns if at not in resting and at not in named]
        candidates = named or [at for at in resting if at not in conditions]
        fits = {at: evidence.explained(at, (named and conditions) or others) for at in candidates}
        best_fit = max(fits.values(), default=0.0)
        # Of several meters of one output, the plainest name is the main one.
        alike = [at for at, fit in fits.items() if fit >= best_fit - _SAME_FIT * bool(named)]
        load = min(alike, key=lambda at: len(channels[at].name), default=None)
        if load is not None and not named and evidence.explained(load, others) < _EXPLAINED:
            load = None
    if _names.makes_power(channels) and not told.watches_all:
        repeats = [at for at in columns if hints[at] == "power" and at != load]
        left_out |= dict.fromkeys(repeats, "It is another measure of the power output")
        columns = [at for at in columns if at not in repeats]
    open_ = [at for at in open_ if at != load]
    headings = [at for at in columns if _names.is_heading(channels[at])]
    rest = [at for at in columns if at not in (*conditions, *angles, *headings, load)]
    levels = [at for at in open_ if at not in angles]
    if load is not None:
        evidence.keep_running(load)
        if levels and evidence.explained(load, conditions) < _EXPLAINED:
            best = max(levels, key=lambda at: evidence.explained(load, [*conditions, at]))
            conditions += [best] * (evidence.explained(load, [*conditions, best]) >= _EXPLAINED)
    elif not conditions and levels and len(rest) > 1:
        best = max(levels, key=lambda at: sum(evidence.explained(c, [at]) for c in rest if c != at))
        conditions.append(best)

    predicts_load = (
        load is not None
        and load not in conditions
        and (evidence.explained(load, conditions) >= _EXPLAINED or load in (told.responses or ()))
        and bool(conditions)
    )
    loads = [] if load is None else [load]
    conditions = [at for at in conditions if at != load]

    def given(target: int, *more: int) -> list[int]:
        return [*conditions, *more, *(loads if target != load else ())]

    # A short history cannot show what the season is worth, so its thermometer stays untried.
    slow = [at for at in (*conditions, *levels) if _is_slow(values[:, at], smoothing_samples)]
    if slow and slow[0] not in conditions:
        season = max(slow, key=lambda at: evidence.error(at, given(at)))
        conditions += [season] * (evidence.explained(season, given(season)) < _EXPLAINED)

    unexplained = set()
    # What the others explain least comes from outside, so it is tried first.
    for at in sorted(set(open_) - {*conditions}, key=lambda c: -evidence.error(c, given(c))):
        if at in angles or evidence.explained(at, given(at)) < _EXPLAINED:
            unexplained.add(at)
            targets = [
                c for c in (*loads * predicts_load, *rest) if c not in (*unexplained, *conditions)
            ]
            if any(_helps(evidence, c, given(c), at) for c in targets):
                conditions.append(at)

    def is_watched(at: int) -> bool:
        is_asked = told.watches_all or hints[at] == "response"
        return is_asked or evidence.explained(at, given(at)) >= _EXPLAINED

    responses = [
        *loads * predicts_load,
        *(c for c in rest if c not in conditions and is_watched(c)),
    ]
    if told.responses is not None:
        responses = sorted({*told.responses}, key=lambda at: (at != load, at))
    if not responses or not given(responses[0]):
        return Roles()
    drivers = [at for at in conditions if at not in angles]
    driver = min(drivers, key=lambda at: evidence.error(responses[0], [at]), default=None)
    angles = [at for at in conditions if at in angles]
    return Roles(conditions, angles, load, responses, driver, left_out)


def _helps(evidence: _Evidence, target: int, given: Sequence[int], added: int) -> bool:
    error = evidence.error(target, [*given, added])
    return 1 - error**2 >= _EXPLAINED and error < (1 - _LEAST_GAIN) * evidence.error(target, given)


def _rests(readings: Floats) -> bool:
    """Whether its values pile up at zero, as a machine's output does and the weather does not."""
    shares = np.abs(readings[~np.isnan(readings)]) / (rated(readings) or 1.0)
    at_rest = (shares <= _REST_SHARE).mean()
    just_above = ((shares > _REST_SHARE) & (shares <= 6 * _REST_SHARE)).mean() / 5
    return bool(at_rest >= max(_LEAST_RESTING, _PILE_UP * just_above))


def _is_slow(readings: Floats, smoothing_samples: int) -> bool:
    """Whether it hardly changes from row to row, and takes many smoothing times to wander."""
    known = readings[~np.isnan(readings)]
    lags = (1, min(4 * smoothing_samples, len(known) // 2))
    if lags[1] < 1:
        return False
    step, daily = (np.abs(known[lag:] - known[:-lag]).mean() for lag in lags)
    return bool(step < _SLOW_STEP * known.std() and daily < _SLOW_WANDER * known.std())


def _is_counter(readings: Floats) -> bool:
    """Energy meters and hour counters only rise, so no range of theirs comes again."""
    steps = np.diff(readings[~np.isnan(readings)])
    return bool((steps > 0).sum() > max(_RISING_SHARE * (steps != 0).sum(), _FEWEST_ROWS))
