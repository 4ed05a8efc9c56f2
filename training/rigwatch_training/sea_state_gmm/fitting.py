"""Decides which models a bundle holds, and fits them to the healthy intervals."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rigwatch.detect.sea_state_gmm.judge import flux_classes
from rigwatch.detect.sea_state_gmm.settings import UNCONDITIONAL, FluxClasses, Settings
from rigwatch.errors import InputError
from rigwatch.samples import Bools, Floats
from rigwatch_training.job import Job
from rigwatch_training.sea_state_gmm.graph import Model
from rigwatch_training.sea_state_gmm.healthy import FEWEST_INTERVALS, Healthy
from rigwatch_training.sea_state_gmm.mixture import Sample
from rigwatch_training.sea_state_gmm.options import Options, Preset

_MOST_POINTS = 2000  # EM gains little from more
_MOST_EXAMPLES = 200
# The narrowest that a component may be, in standard deviations of each channel. Context is held
# for an hour at a time, and a narrow component would learn single hours by heart.
_SIGNAL_FLOOR, _CONTEXT_FLOOR = 0.02, 0.1


@dataclass(frozen=True)
class Slot:
    """A model yet to be fitted."""

    name: str
    rows: Bools
    given: list[int]
    judged: list[int]


def lay_out(job: Job, healthy: Healthy, edges: Sequence[float]) -> tuple[Settings, list[Slot]]:
    context, features = healthy.context, healthy.features
    stands_in = np.array(healthy.by_rms) & ~context
    if (stands_in | context).all():
        stands_in[:] = False
    complete = healthy.usable & np.isfinite(features).all(axis=1)
    signals = _columns(~context)
    slots = [
        Slot("no context", healthy.usable, _columns(stands_in), _columns(~context & ~stands_in))
    ]
    classes = None
    if edges and context.any():
        classes, by_class = _classes(job, healthy, complete, list(edges))
        slots += [Slot(name, rows, [], signals) for name, rows in by_class.items()]
    elif context.any():
        slots.append(Slot("with context", complete, _columns(context), signals))

    known = features[healthy.usable]
    centres = np.nanmean(known, axis=0)
    scales = np.maximum(np.nanstd(known, axis=0), 1e-6 * np.abs(centres))
    examples = _thinned(features[complete], _MOST_EXAMPLES)
    settings = Settings(
        interval=healthy.interval,
        by_rms=healthy.by_rms,
        stands_in=stands_in.tolist(),
        centres=centres.tolist(),
        scales=np.where(scales > 0, scales, 1e-9).tolist(),
        lowest=np.nanmin(known, axis=0).tolist(),
        highest=np.nanmax(known, axis=0).tolist(),
        classes=classes,
        examples=[[float(f"{value:.5g}") for value in row] for row in examples],
    )
    return settings, slots


def _columns(flags: Bools) -> list[int]:
    return [int(column) for column in np.flatnonzero(flags)]


def _thinned(rows: Floats, most: int) -> Floats:
    return rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).round().astype(np.intp)]


def _classes(
    job: Job, healthy: Healthy, complete: Bools, edges: list[float]
) -> tuple[FluxClasses, dict[str, Bools]]:
    if healthy.context.sum() != 2:
        raise InputError(
            "Flux classes need two context channels, the wave height and the peak period. Name "
            "them with --set context=HS,TP, or do without classes: --set flux_edges=none."
        )
    names = [f"{low:g} to {high:g} kW/m" for low, high in pairwise([0, *edges])]
    names.append(f"over {edges[-1]:g} kW/m")
    classes = flux_classes(edges, healthy.features[:, healthy.context])
    models, by_class = [], {}
    for number, name in enumerate(names):
        rows = complete & (classes == number)
        if healthy.worth(rows) >= FEWEST_INTERVALS:
            by_class[name] = rows
            models.append(len(by_class))
        else:
            models.append(UNCONDITIONAL)
            job.feedback.note(
                f"The class {name} has {healthy.worth(rows):.0f} intervals, and needs "
                f"{FEWEST_INTERVALS}. In such seas, a model that ignores the sea state is used "
                "instead, and a notice says so."
            )
    return FluxClasses(edges_kw_m=edges, models=models), by_class


@dataclass(frozen=True)
class Fitter:
    healthy: Healthy
    settings: Settings
    options: Options
    preset: Preset
    seed: int

    def choose(self, slot: Slot) -> Model:
        """The mixtures with the highest BIC."""
        families = self.options.families or self.preset.families
        sample = self._sample(slot, slot.rows)
        ranked = sample.ranked(families, self.options.max_components, self.seed)
        return Model(ranked[: self.preset.members], slot.given, slot.judged)

    def refit(self, slot: Slot, model: Model, kept: Bools) -> Model:
        """Mixtures of the same families and sizes, fitted to some of the intervals.

        Each starts from the whole data's optimum, so that the thresholds are those of that optimum
        and not of a worse one. A component that only the other intervals support dies there.
        """
        sample = self._sample(slot, slot.rows & kept)
        members = []
        for like in model.members:
            sizes = range(len(like.weights), 0, -1)
            fits = (sample.fit(like.family, size, self.seed) for size in sizes)
            members.append(
                sample.refine(like.family, sample.shares(like)) or next(filter(None, fits))
            )
        return Model(members, slot.given, slot.judged)

    def _sample(self, slot: Slot, rows: Bools) -> Sample:
        columns, bin_width = slot.given + slot.judged, self.preset.bin_width
        features = _thinned(self.healthy.features[rows], _MOST_POINTS)
        points = ((features - self.settings.centres) / self.settings.scales)[:, columns]
        held = self.healthy.context & ~np.array(self.healthy.by_rms)
        floors = np.where(held, _CONTEXT_FLOOR, _SIGNAL_FLOOR) ** 2
        if bin_width:
            points = np.round(points / bin_width) * bin_width
            floors[~held] = bin_width**2 / 12
        return Sample(points, min(self.healthy.worth(rows), len(points)), floors[columns])
