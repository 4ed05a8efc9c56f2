"""Tries the kinds that suit some data on a part that they have not seen, and keeps the best."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from statistics import mean

from rigwatch.errors import InputError
from rigwatch.recordings import Recording
from rigwatch.recordings.names import counted
from rigwatch.timetext import DAY_S, duration_text, share_text, time_text
from rigwatch_training import trainer
from rigwatch_training._envelope.channels import unbounded
from rigwatch_training._networks import LacksTorch
from rigwatch_training.channel_parts import SortedChannel, names_of
from rigwatch_training.data import TrainingData
from rigwatch_training.job import Feedback, Job
from rigwatch_training.site import faults
from rigwatch_training.site.kinds import ENVELOPE, IMPULSIVE, LASTING, SUDDEN, Kind, Shape, job_on
from rigwatch_training.site.trial import NOISY_SHARE, Caught, Trial, lasting_rows, sudden_rows

_HELD_OUT_EVERY = 3
_MOST_TIME_IN_ALARM = 0.03
_NOISY_BUDGETS = 10.0  # fewer would refuse a site over one rough run
_LEAST_SHARE = 1 / 3  # of the faults, for a second detector to be worth its false alarms
_LEAST_STOP_SHARE = 0.75  # a stop that misses more of such gross faults is a false promise
_COST_OF_ALARM_TIME = 5.0  # 1% of the healthy time in alarm weighs as 5% of the faults missed
_SAME_SHARE = 0.1  # the made-up faults cannot tell two detectors apart by less


@dataclass
class Candidate:
    kind: Kind
    channels: Sequence[str]
    trial: Trial | None = None
    caught: list[Caught] = field(default_factory=list)
    is_kept: bool = False
    outcome: str = ""  # why, in a sentence
    lacks_torch: bool = False

    @property
    def share(self) -> float:
        return mean(caught.share for caught in self.caught) if self.caught else 0.0

    def keeps_budget(self, spare_alarms: int = 0) -> bool:
        """On the held-out data, as far as chance allows."""
        if self.trial is None:
            return False
        expected, count = _budgeted_alarms(self.trial), len(self.trial.false_alarms)
        is_rare = count <= expected + 2 * math.sqrt(expected) + spare_alarms
        return is_rare and (
            count <= spare_alarms or self.trial.typical_time_in_alarm <= _MOST_TIME_IN_ALARM
        )

    @property
    def merit(self) -> float:
        """Quiet alone is no merit, since a blind detector is the quietest of all."""
        in_alarm = self.trial.typical_time_in_alarm if self.trial else 0.0
        return self.share - _COST_OF_ALARM_TIME * in_alarm

    @property
    def is_noisy(self) -> bool:
        """So far over its budget that learning the held-out data too is unlikely to cure it."""
        if self.trial is None:
            return False
        most = _NOISY_BUDGETS * (_budgeted_alarms(self.trial) + 1)
        return self.trial.typical_time_in_alarm > NOISY_SHARE or len(self.trial.false_alarms) > most


def _budgeted_alarms(trial: Trial) -> float:
    return (trial.bundle.manifest.calibration.false_alarms_per_day or 0.0) * trial.scored_s / DAY_S


def split(recordings: Sequence[Recording]) -> tuple[list[Recording], list[Recording]]:
    """Every third recording is held out, or the last third of each if there are too few."""
    lengths = [len(recording.times) for recording in recordings]
    if len(recordings) >= _HELD_OUT_EVERY and 2 * max(lengths) <= sum(lengths):
        kept = [r for at, r in enumerate(recordings) if at % _HELD_OUT_EVERY != 1]
        return kept, list(recordings[1::_HELD_OUT_EVERY])
    cuts = [length - length // _HELD_OUT_EVERY for length in lengths]
    return (
        [r.rows(slice(cut)) for r, cut in zip(recordings, cuts, strict=True)],
        [
            r.rows(slice(cut, None))
            for r, cut in zip(recordings, cuts, strict=True)
            if r.times[cut:].size
        ],
    )


def choose(
    job: Job,
    recordings: Sequence[Recording],
    shape: Shape,
    channels: Sequence[SortedChannel],
    *,
    must_stop: bool,
) -> list[Candidate]:
    """Return every kind, with what became of it. `job` gives all but the kind and the data."""
    (kept, held_out), guards = split(recordings), names_of(channels, "guard")
    sudden, envelope, *lasting, impulsive = every = [
        Candidate(kind, names_of(channels, *kind.reads))
        for kind in (SUDDEN, ENVELOPE, *LASTING, IMPULSIVE)
    ]
    if ENVELOPE.suits(shape):
        left = unbounded(TrainingData(job.sources, guards))
        envelope.channels = [name for name in guards if name not in left]
    bundles = {}
    for candidate in every:
        kind = candidate.kind
        if not kind.suits(shape):
            candidate.outcome = f"Not tried: it needs {kind.needs}."
            continue
        if not candidate.channels:
            candidate.outcome = (
                "Not tried: every watched channel is a heading, a position or the like, which may "
                "take any value on a healthy rig."
            )
            continue
        job.feedback.step(f"Trying {kind.name}, for {kind.purpose}")
        quick = replace(job, kind=kind.name, preset=kind.trial_preset, feedback=Feedback())
        quick = replace(job_on(quick, kept, candidate.channels), measures_sensitivity=False)
        try:
            bundles[kind.name] = trainer.train(quick).bundle
        except LacksTorch:
            candidate.outcome, candidate.lacks_torch = "Not tried: it needs torch.", True
        except InputError as error:
            candidate.outcome = f"It could not be trained on two thirds of the data. {error}"

    slow = [bundles[c.kind.name] for c in lasting if c.kind.name in bundles]
    tried = [candidate for candidate in every if candidate.kind.name in bundles and held_out]
    injected: Sequence[faults.Fault]
    for done, candidate in enumerate(tried, 1):
        if candidate is sudden:
            rows, injected = sudden_rows(held_out, shape.rate_hz), faults.SUDDEN
        elif candidate is envelope or candidate is impulsive:
            rows = lasting_rows(held_out, shape.rate_hz, [bundles[candidate.kind.name]])
            injected = ENVELOPE.faults if candidate is envelope else faults.OF_BEARINGS
        else:
            rows = lasting_rows(held_out, shape.rate_hz, slow)
            injected = faults.OF_VIBRATION if shape.is_vibration else faults.OF_LEVELS
        trial = Trial(bundles[candidate.kind.name], held_out, rows)
        if trial.scored_s:
            candidate.trial = trial
            candidate.caught = [trial.catches(fault, guards) for fault in injected]
        else:
            candidate.outcome = (
                "It could not be tested, since the data that was set aside for that is too short."
            )
        job.feedback.progress("Injecting faults", done, len(tried))
    _keep_best(sudden, lasting, impulsive, shape, must_stop)
    if sudden.is_kept and envelope.channels:
        envelope.is_kept, envelope.outcome = True, _kept_text(envelope)
    elif envelope.trial:
        envelope.outcome = f"Left out: it is used only together with {SUDDEN.name}."
    return every


def _kept_text(candidate: Candidate) -> str:
    if candidate.trial is None:
        return f"Kept without a test. {candidate.outcome}"
    if candidate.keeps_budget():
        return "Kept."
    return f"Kept, with {counted(len(candidate.trial.false_alarms), 'alarm')} on held-out data."


def _keep_best(
    sudden: Candidate,
    lasting: Sequence[Candidate],
    impulsive: Candidate,
    shape: Shape,
    must_stop: bool,
) -> None:
    tried = [candidate for candidate in lasting if candidate.trial and not candidate.is_noisy]
    most = max((candidate.merit for candidate in tried), default=0.0)
    best = next((c for c in tried if c.merit >= most - _SAME_SHARE), None)
    impulsive.is_kept = impulsive.share >= _LEAST_SHARE and impulsive.keeps_budget()
    if SUDDEN.suits(shape):
        # The final model learns the held-out data too, so one trip there does not rule it out.
        is_good = sudden.keeps_budget(spare_alarms=1) and sudden.share >= _LEAST_STOP_SHARE
        is_all_there_is = not best or best.merit < min(sudden.merit, _LEAST_SHARE)
        sudden.is_kept = must_stop or is_good or (is_all_there_is and not sudden.is_noisy)
    every = (sudden, *lasting, impulsive)
    if best:
        best.is_kept = not sudden.is_kept or (best.share >= _LEAST_SHARE and best.keeps_budget())
    if not any(candidate.is_kept for candidate in every):
        if any(candidate.is_noisy for candidate in every):
            raise InputError(_refusal(every))
        lasting[-1].is_kept = True

    for candidate in every:
        if candidate.is_kept:
            candidate.outcome = _kept_text(candidate)
        elif candidate.trial and not candidate.keeps_budget():
            candidate.outcome = "Left out: it alarmed on healthy data."
        elif candidate.trial and best and candidate is not best and candidate in lasting:
            candidate.outcome = f"Left out: it did no better than {best.kind.name}."
        elif candidate.trial:
            candidate.outcome = "Left out: it caught too few faults to be worth its false alarms."


def _refusal(candidates: Sequence[Candidate]) -> str:
    noisy = [(c.kind.name, c.trial) for c in candidates if c.trial and c.is_noisy]
    figures = "; ".join(
        f"{name} gave {counted(len(trial.false_alarms), 'alarm')} in "
        f"{duration_text(trial.scored_s)}, and was in alarm "
        f"{share_text(trial.typical_time_in_alarm)} of the time"
        for name, trial in noisy
    )
    name, alarm = noisy[0][1].false_alarms[0]
    return (
        "No site was made, since no detector stayed quiet on the third of the data that was held "
        f"out: {figures}. The first alarm is in {name} at {time_text(alarm.start_s)}: "
        f"{alarm.sentence} If that was a fault or an overhaul, leave it out with --exclude, --from "
        "or --until. If it was healthy, give more data, so that each operating condition "
        f"occurs more than once. To train a model anyway, run 'rigwatch train {noisy[0][0]}'."
    )
