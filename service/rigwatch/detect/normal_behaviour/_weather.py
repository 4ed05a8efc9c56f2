"""What the turbines of a fleet have in common is weather that their own sensors miss."""

from collections.abc import Mapping, Sequence

import numpy as np

from rigwatch.samples import Floats


def weather_of_each(errors: Sequence[Mapping[str, Floats]]) -> list[dict[str, Floats]]:
    """`errors` has each turbine's by signal, with NaN on the rows where it has no say."""
    found: list[dict[str, Floats]] = [{} for _ in errors]
    for signal in dict.fromkeys(signal for own in errors for signal in own):
        owners = [at for at, own in enumerate(errors) if signal in own]
        table = weather_in(np.array([errors[at][signal] for at in owners]))
        for at, series in zip(owners, table, strict=True):
            found[at][signal] = series
    return found


def weather_in(errors: Floats) -> Floats:
    """The median error of the other turbines, as [turbines, rows]. It is NaN where there are none.

    Of two middle values it takes the one nearer zero, so that one faulty turbine misleads no other.
    """
    others = (~np.isnan(errors)).sum(axis=0) - 1
    ordered = np.sort(errors, axis=0)

    def among_others(ranks: Floats) -> Floats:
        places = np.array([ranks, ranks + 1]).clip(0, len(errors) - 1).astype(np.intp)
        at, after = np.take_along_axis(ordered, places, axis=0)
        found: Floats = np.where(errors <= at, after, at)
        return found

    middle = np.clip(0.0, among_others((others - 1) // 2), among_others(others // 2))
    # Either of two may be the faulty one, so the other can excuse an error but never add one.
    excuse = middle.clip(np.minimum(errors, 0.0), np.maximum(errors, 0.0))
    return np.where(np.isnan(errors) | (others < 1), np.nan, np.where(others > 1, middle, excuse))
