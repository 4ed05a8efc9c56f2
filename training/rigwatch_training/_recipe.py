"""The --set, --read and --exclude of a training, to and from the form that its bundle keeps."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from pydantic_core import to_jsonable_python

from rigwatch.detect.manifest import LeftOut, Recipe
from rigwatch.recordings import ReadOptions
from rigwatch.recordings.periods import Period, Periods
from rigwatch.validation import validated
from rigwatch_training.data import Sources


def recipe_of(sources: Sources, options: Mapping[str, Any]) -> Recipe:
    periods = sources.exclude.periods if sources.exclude else ()
    if sources.exclude and sources.exclude.undated and sources.items:
        periods = sources.exclude.on_clock_of(sources.first)
    return Recipe(
        options=to_jsonable_python(dict(options), fallback=lambda number: number.tolist()),
        read=sources.read.model_dump(mode="json", exclude_defaults=True),
        exclude=tuple(map(_left_out, periods)),
        as_is=sources.as_is,
    )


def read_options_in(recipes: Iterable[Recipe]) -> ReadOptions:
    keys = next((recipe.read for recipe in recipes if recipe.read), {})
    return validated(ReadOptions, keys, "The --read options that the models remember")


def exclusions_in(recipes: Iterable[Recipe], more: Periods | None = None) -> Periods | None:
    periods = [_period(one) for recipe in recipes for one in recipe.exclude]
    every = tuple(dict.fromkeys([*periods, *(more.periods if more else ())]))
    if more and more.undated:
        return Periods(more.name, every, more.notes, (*periods, *more.undated))
    return Periods(more.name if more else "the earlier --exclude", every) if every else None


def _left_out(period: Period) -> LeftOut:
    start_s, end_s = (t if math.isfinite(t) else None for t in (period.start_s, period.end_s))
    return LeftOut(start_s=start_s, end_s=end_s, file=period.file, asset=period.asset)


def _period(kept: LeftOut) -> Period:
    start_s = -math.inf if kept.start_s is None else kept.start_s
    return Period(start_s, math.inf if kept.end_s is None else kept.end_s, kept.file, kept.asset)
