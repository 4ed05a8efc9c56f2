"""The detectors as their equations have them, on a whole run at once and with no thought of speed.

Every prediction comes from the bundle's graph. pca-lstm's rows must be complete and not wild.
"""

import math
from itertools import product

import numpy as np

from rigwatch.detect.pca_lstm.settings import Settings

HOP = 4


def decaying_mean(rows, memory):
    weights = (1 - 1 / memory) ** np.arange(len(rows))[::-1]
    return weights @ np.array(rows) / weights.sum()


def next_sample(bundle, values):
    """E, dE and the blame for each row."""
    settings = Settings(**bundle.manifest.preprocessing)
    scale, back, loadings = settings.scale, settings.look_back, np.array(settings.loadings)
    errors, blames = np.full(len(values), np.nan), np.zeros(values.shape)
    magnitudes, energies = [], []
    for n, row in enumerate(range(back, len(values))):
        residual = bundle.graph.run(windows=values[None, row - back : row + 1])["residual"][0]
        guard = np.clip((n - scale.settle_samples) // 2, 1, scale.guard_samples)
        mean = decaying_mean(magnitudes[: n - guard + 1], scale.slow_samples) if n else 0 * residual
        sigma = np.maximum(mean * math.sqrt(math.pi / 2), scale.floor)
        energy = np.mean((residual / sigma) ** 2)
        faults = loadings / sigma
        blames[row] = (faults @ (residual / sigma)) ** 2 / (faults**2).sum(axis=1)
        if n >= scale.settle_samples:
            usual = np.clip(decaying_mean(energies, scale.fast_samples), 1, scale.fast_limit**2)
            errors[row] = math.sqrt(energy / usual)
        cap = 20 * (np.maximum(mean, 1) if n >= scale.settle_samples else 1)
        magnitudes.append(np.minimum(np.abs(residual), cap))
        energies.append(min(energy, 100 * scale.fast_limit**2))
    changes = np.abs(np.diff(errors, prepend=np.nan)) * bundle.manifest.rate_hz
    return errors, changes, blames


def mean_errors(bundle, values):
    """[hops, predictors, components]. The first row counts as missing, since it could be wild."""
    predictors = Settings(**bundle.manifest.preprocessing).slow.predictors
    taps, width = 1 + max(p.look_back for p in predictors), values.shape[1]
    errors = np.full((len(values) // HOP, len(predictors), width), np.nan)
    for hop, (at, predictor) in product(range(len(errors)), enumerate(predictors)):
        end, own = HOP * (hop + 1), predictor.look_back + 1
        if end - own * predictor.samples > 0:
            means = np.zeros((1, len(predictors), taps, width))
            rows = values[end - own * predictor.samples : end]
            means[0, at, -own:] = rows.reshape(own, predictor.samples, width).mean(axis=1)
            errors[hop, at] = bundle.graph.run(means=means)["errors"][0, at]
    return errors


class LateCovariance:
    def __init__(self, settings, scale):
        self.settings, self.scale = settings, scale
        self.learnt, self.waiting, self.present = [], [], []  # periods, then errors

    def energy(self, error):
        if not self.learnt or np.isnan(error[0]):
            return np.nan
        weights = (1 - 1 / self.settings.memory_periods) ** np.arange(len(self.learnt))[::-1]
        products = sum(w * p.T @ p for w, p in zip(weights, self.learnt, strict=True))
        variances, directions = np.linalg.eigh(products / (weights @ [*map(len, self.learnt)]))
        return np.mean((error @ directions) ** 2 / np.maximum(variances, self.settings.floor))

    def end_period(self, is_spoilt):
        if is_spoilt:
            self.waiting, self.present = [], []
        elif self.learnt:
            self.learnt += [np.array(self.waiting)] * bool(self.waiting)
            self.waiting, self.present = self.present, []
        elif len(self.present) >= self.scale.period_samples // HOP // 2:
            self.learnt, self.present = [np.array(self.present)], []


def slow_scales(bundle, values):
    """[hops, scales, E and dE and score], with the criterion dE-and-E."""
    settings, thresholds = (
        Settings(**bundle.manifest.preprocessing).slow,
        bundle.manifest.thresholds,
    )
    scales, errors = settings.time_scales, mean_errors(bundle, values)
    covariances = [LateCovariance(settings, scale) for scale in scales]
    energies = np.full((len(errors), len(scales)), np.nan)
    table, tripped = np.full((len(errors), len(scales), 3), np.nan), -math.inf

    def size(at, end, span, lead_in):
        known = np.r_[
            np.ones(2 * span + lead_in), np.nan_to_num(energies[: max(end, 0), at], nan=1)
        ]
        usual = np.clip(known[-span - lead_in : -span].mean(), 1, settings.lead_in_limit**2)
        return math.sqrt(known[-span:].mean() / usual)

    for hop in range(len(errors)):
        for at, (scale, covariance) in enumerate(zip(scales, covariances, strict=True)):
            error = errors[hop, scale.predictor]
            energies[hop, at] = covariance.energy(error)
            covariance.present += [] if np.isnan(error[0]) else [error]
            span, lead_in = scale.span_samples // HOP, scale.lead_in_samples // HOP
            if not np.isnan(energies[max(hop + 1 - span - lead_in, 0) : hop + 1, at]).any():
                now, before = (size(at, hop + 1 - ago, span, lead_in) for ago in (0, span))
                both = now, abs(now - before) * bundle.manifest.rate_hz / scale.span_samples
                shares = (v / thresholds[n] for v, n in zip(both, scale.statistics, strict=True))
                table[hop, at] = *both, min(shares)
        tripped = hop if (table[hop, :, 2] >= 1).any() else tripped
        shortest = math.gcd(*(scale.period_samples // HOP for scale in scales))
        for scale, covariance in zip(scales, covariances, strict=True):
            period = scale.period_samples // HOP if covariance.learnt else shortest
            if (hop + 1) % period == 0:
                reach = settings.window_samples(scale) // HOP
                covariance.end_period(tripped + reach >= hop + 1 - period)
    return table


def envelope(bundle, values):
    """The size and the change of each row, in a run whose change never trips."""
    settings = bundle.manifest.preprocessing
    hop_rows, fades = settings["hop_samples"], np.array(settings["fades_per_hop"])
    readings = np.full(values.shape, np.nan)
    for row, column in np.argwhere(~np.isnan(values)):
        known = values[: row + 1, column][~np.isnan(values[: row + 1, column])]
        readings[row, column] = np.median(known[-3:]) if len(known) >= 3 else np.nan
    means = np.ma.masked_invalid(readings.reshape(-1, hop_rows, len(fades))).mean(axis=1)
    means = means.filled(np.nan)
    table = np.full((len(values), 2), np.nan)
    for row in np.flatnonzero(~np.isnan(readings).any(axis=1)):
        hops, reading = row // hop_rows, readings[row : row + 1]
        levels = np.reshape(
            [np.median(means[h - 2 : h + 1], axis=0) for h in range(2, hops)], (-1, len(fades))
        )
        faded = np.arange(len(levels))[::-1, None] * fades
        found = bundle.graph.run(
            readings=reading,
            lowest=np.nanmin(np.vstack([levels + faded, reading]), axis=0, keepdims=True),
            highest=np.nanmax(np.vstack([levels - faded, reading]), axis=0, keepdims=True),
        )
        table[row] = found["size"].max(), found["change"].max()
    return table
