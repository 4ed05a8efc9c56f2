"""The detectors that are compared, behind one interface and calibrated to one budget."""

import copy
from dataclasses import dataclass
from functools import partial

import numpy as np
from river.anomaly import HalfSpaceTrees
from sklearn.ensemble import IsolationForest

from rigwatch.alarms.alarm import Evidence
from rigwatch.alarms.tracker import Rule, Tracker
from rigwatch.dsp.ring import windows
from rigwatch.pipeline.settings import HealthSettings, Model, StreamSettings
from rigwatch.pipeline.stream import Pipeline
from rigwatch.timetext import DAY_S
from rigwatch_training import trainer
from rigwatch_training.calibration import at_training_maximum, folds, score_run, threshold_for
from rigwatch_training.data import Sources, TrainingData
from rigwatch_training.job import DEFAULT_FALSE_ALARMS_PER_DAY, Job
from rigwatch_training.predictor import complete_windows, whitening
from rigwatch_training.tail import find_peaks

NO_HEALTH = HealthSettings(flatline="off", clipping="off", dropout="off", outside_range="off")
PRESETS = {"pca-lstm": "default", "Linear predictor": "linear", "1PC": "1pc", "MPC": "mpc"}
_MOST_ROWS_LEARNT = 5000
_LAGS = 20


def train(kind, recordings, seed, preset="default", per_day=DEFAULT_FALSE_ALARMS_PER_DAY):
    job = Job(
        kind,
        Sources(recordings),
        preset=preset,
        seed=seed,
        false_alarms_per_day=per_day,
        measures_sensitivity=False,
    )
    return trainer.train(job).bundle


def with_published_thresholds(bundle, recordings):
    """As in the paper: the maximum over all the healthy data, of which the network saw a part."""
    runs = TrainingData(Sources(recordings)).runs
    return at_training_maximum(bundle, [score_run(bundle, run) for run in runs])


@dataclass
class Outcome:
    raised: list  # alarms, without notices
    alarmed: np.ndarray  # for each row


class Ours:
    """Bundles in the service's own pipeline. `watch` starts a run; `fork` copies one midway."""

    def __init__(self, *bundles, health=False):
        self._models = [Model(bundle) for bundle in bundles]
        self._settings = StreamSettings() if health else StreamSettings(health=NO_HEALTH)
        self._pipeline = None

    def watch(self):
        self._pipeline = Pipeline("study", self._models, self._settings)
        return self

    def fork(self):
        shared = [
            self._models,
            *(m.bundle for m in self._models),
            *(m.bundle.graph for m in self._models),
            *(m.bundle.manifest for m in self._models),
        ]
        return copy.deepcopy(self, {id(part): part for part in shared})

    def push(self, recording):
        steps = self._pipeline.push(
            recording.times, recording.select(self._pipeline.channels).values
        )
        alarms = [alarm for step in steps for alarm in step.transitions]
        times = np.concatenate([step.segment.times for step in steps])
        alarmed = np.concatenate([step.alarmed for step in steps])
        return Outcome(
            [alarm for alarm in alarms if alarm.active and alarm.action != "notice"],
            alarmed[np.searchsorted(times, recording.times, side="right") - 1],
        )


def _some_rows(runs):
    rows = np.concatenate([run.complete_rows for run in runs])
    return rows[:: 1 + len(rows) // _MOST_ROWS_LEARNT]


def isolation_forest(runs, seed):
    forest = IsolationForest(random_state=seed).fit(_some_rows(runs))
    return lambda values: -forest.score_samples(values)


def half_space_trees(runs, seed):
    """One window of all the healthy rows, then frozen, so that it does not learn a fault."""
    rows = _some_rows(runs)
    limits = dict(enumerate(zip(rows.min(axis=0), rows.max(axis=0), strict=True)))
    trees = HalfSpaceTrees(window_size=len(rows), limits=limits, seed=seed)
    for row in rows.tolist():
        trees.learn_one(dict(enumerate(row)))
    return lambda values: np.array(
        [trees.score_one(dict(enumerate(row))) for row in values.tolist()]
    )


def autoregression(runs, seed, mean_rows=1):
    """Least squares on the last 20 levels, and the Mahalanobis norm of the error."""
    recent = complete_windows(runs, _LAGS + 1)
    mean, spread = recent[:, -1].mean(axis=0), recent[:, -1].std(axis=0)

    def past_and_next(recent):
        recent = (recent - mean) / spread
        return recent[:, :-1].reshape(len(recent), _LAGS * len(mean)), recent[:, -1]

    past, target = past_and_next(recent)
    weights = np.linalg.lstsq(past, target, rcond=None)[0]
    white = whitening(np.cov(target - past @ weights, rowvar=False))

    def score(values):
        past, target = past_and_next(windows(values, _LAGS + 1))
        energy = np.square((target - past @ weights) @ white).mean(axis=1, keepdims=True)
        energy = windows(energy, mean_rows).mean(axis=(1, 2))
        return np.concatenate([np.full(len(values) - len(energy), np.nan), np.sqrt(energy)])

    return score


def range_limit(runs, seed):
    """1 at either end of each channel's range in training."""
    rows = np.concatenate([run.complete_rows for run in runs])
    middle, half = (rows.max(axis=0) + rows.min(axis=0)) / 2, np.ptp(rows, axis=0) / 2
    return lambda values: (np.abs(values - middle) / half).max(axis=1)


def plain_rivals(recordings):
    return {
        "Plain autoregression": Library(autoregression, recordings, 0),
        "The same, mean of 20": Library(partial(autoregression, mean_rows=20), recordings, 0),
        "Limit at the training range": Library(range_limit, recordings, 0, threshold=1.0),
    }


LIBRARIES = {"IsolationForest": isolation_forest, "HalfSpaceTrees": half_space_trees}


class Library:
    """A rival's score of each sample, with our held-out folds, tail model and alarm rule."""

    def __init__(self, learn, recordings, seed, threshold=None):
        data = TrainingData(Sources(recordings))
        self._clear_samples = max(5, round(data.rate_hz))
        self._threshold = threshold or self._calibrated(partial(learn, seed=seed), data)
        self._score, self._channels = learn(data.runs, seed), data.names
        self._tracker = self._past = None

    def _calibrated(self, fit, data):
        held_out = []
        for kept, parts in folds(data.runs, 3):
            score = fit(kept)
            held_out += [
                score(run.rows(rows.start, rows.stop).complete_rows) for run, rows in parts
            ]
        peaks = find_peaks(held_out, self._clear_samples)
        allowed = DEFAULT_FALSE_ALARMS_PER_DAY * peaks.sample_count / data.rate_hz / DAY_S
        # Some scores are bounded, so our headroom over the highest peak could put the threshold
        # out of their reach. They get the tail model's level, or that peak if it is higher.
        return max(threshold_for(peaks, allowed)[2], peaks.heights[0])

    def watch(self):
        self._tracker = Tracker("study", Rule("library", "alarm", self._clear_samples))
        self._past = np.empty((0, len(self._channels)))
        return self

    def fork(self):
        twin = copy.copy(self)
        twin._tracker = copy.deepcopy(self._tracker)
        return twin

    def push(self, recording):
        values = np.concatenate([self._past, recording.select(self._channels).values])
        score = self._score(values)[len(self._past) :] / self._threshold
        self._past = values[-2 * _LAGS :]
        alarms, alarmed = self._tracker.update(recording.times, score, lambda _: Evidence())
        return Outcome([alarm for alarm in alarms if alarm.active], alarmed)
