"""Deals the windows into folds of whole blocks, each fold covering all the weather."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import rankdata

from rigwatch.errors import InputError, suggest
from rigwatch.samples import Bools, Floats, Ints
from rigwatch_training.cae.windows import Sample
from rigwatch_training.job import Job

_WEATHER = re.compile(r"wind(?!ing|ow)|wave|^(ws|wspd|hs|hm0|wvht|tp|dpd)(?![a-z])", re.IGNORECASE)
_BLOCK_S, _BLOCKS_PER_FOLD = 3600.0, 4
_MOST_BINS = 4


@dataclass(frozen=True)
class Split:
    hops: Ints  # of the sample's windows
    folds: Ints  # the fold of each
    stratified_on: tuple[str, ...]

    def fold_of(self, hop: int) -> int:
        return int(self.folds[min(int(np.searchsorted(self.hops, hop)), len(self.hops) - 1)])

    def clear_of(self, fold: int, hop_count: int) -> Bools:
        """The windows that share no more than half their samples with any of a fold's."""
        out, reach = self.hops[self.folds == fold], hop_count // 2
        first = np.searchsorted(out, self.hops - reach)
        clear: Bools = first == np.searchsorted(out, self.hops + reach, side="right")
        return clear if clear.sum() >= 2 else np.asarray(self.folds != fold)


def weather_channels(job: Job, named: str | None) -> tuple[str, ...]:
    known = [name for file in job.sources.context for name in file.recording.channels]
    if named is None:
        return tuple(dict.fromkeys(name for name in known if _WEATHER.search(name)))
    names = tuple(name.strip() for name in named.split(",") if name.strip())
    for name in names:
        if all(file.recording.find(name) is None for file in job.sources.context):
            advice = suggest(name, known) if known else "Give the file that has it with --context."
            raise InputError(
                f"--set stratify names '{name}', which no --context file has. {advice}"
            )
    return names


def split(job: Job, sample: Sample, names: Sequence[str], fold_count: int, hop_s: float) -> Split:
    """Blocks are an hour, or less if the data is short, since neighbouring windows overlap."""
    span = min(_BLOCK_S / hop_s, sample.full_count / fold_count / _BLOCKS_PER_FOLD)
    span = max(span, 2 * sample.hop_count)
    block_count = int(np.clip(sample.full_count // span, fold_count, len(sample.hops)))
    blocks = np.arange(len(sample.hops)) * block_count // len(sample.hops)
    middles = np.searchsorted(blocks, np.arange(block_count)) + np.bincount(blocks) // 2
    weather = np.full((block_count, len(names)), np.nan)
    for file in job.sources.context:
        weather = file.context(names).fill(sample.times[middles], weather, names)
    known = np.isfinite(weather).any(axis=0)
    if not known.all():
        absent = ", ".join(name for name, found in zip(names, known, strict=True) if not found)
        job.feedback.note(
            f"The --context files have no reading of {absent} at the times of the recordings, so "
            "the test data was picked without regard to that."
        )
    folds = stratified_folds(weather[:, known], fold_count, np.random.default_rng(job.seed))
    used = tuple(name for name, found in zip(names, known, strict=True) if found)
    return Split(sample.hops, folds[blocks], used)


def stratified_folds(weather: Floats, fold_count: int, random: np.random.Generator) -> Ints:
    """Sort [blocks, variables] by the cells of a histogram, and deal them out like cards."""
    count, width = weather.shape
    bins = int(np.clip((count / fold_count) ** (1 / max(width, 1)), 2, _MOST_BINS))
    cells = [
        (rankdata(np.nan_to_num(column, nan=-np.inf), "min") - 1) * bins // count
        for column in weather.T
    ]
    order = np.lexsort([random.permutation(count), *cells[::-1]])
    return np.argsort(order) % fold_count
