"""A new site in plain words, the same in the terminal and in its report."""

from collections.abc import Iterator
from functools import partial
from statistics import median

import numpy as np

from rigwatch.alarms.wording import amount, named
from rigwatch.detect.registry import make_detector
from rigwatch.errors import install_advice
from rigwatch.recordings.names import counted
from rigwatch.samples import Floats
from rigwatch.timetext import DAY_S, duration_text, false_alarms_text, share_text, time_text
from rigwatch_training._networks import has_torch
from rigwatch_training.budget import RULE_OF_THREE
from rigwatch_training.calibration import suspect_recordings
from rigwatch_training.site._answers import POOR_SHARE, catches_nothing, protection
from rigwatch_training.site.commissioning import KnownFault, Site, SiteDetector
from rigwatch_training.site.kinds import ENVELOPE, SUDDEN
from rigwatch_training.site.trial import Caught, Trial

_WANTED_RUNS = 6
_LEAST_TELLING_S = 600.0  # of healthy data, to say anything of how rare false alarms are
_SAME_LOAD, _CALM_SHARE = 1.5, 0.2


def is_extrapolated(detector: SiteDetector) -> bool:
    return not detector.bundle.manifest.calibration.budget_supported


def verdict(site: Site) -> str:
    """The first lines in the terminal."""
    answer = protection(site)
    return f"{answer.short} {answer.why}"


def role_lines(site: Site) -> Iterator[str]:
    """Names decide these, so someone who knows the machine must look them over."""
    for found in (one for one in site.detectors if one.kind.name == "normal-behaviour"):
        asset = next(iter(found.bundle.manifest.members), None)
        bundle = found.bundle.member(asset) if asset else found.bundle
        parts = make_detector(bundle).components
        watched = {name for part in parts for name in part.channels}
        given = [name for name in bundle.manifest.channel_names if name not in watched]
        yield f"These were taken for the weather, so check that they are: {', '.join(given)}."
        yield "Check that these parts have the right channels:"
        yield from (f"  {part.name}: {', '.join(part.channels)}" for part in parts)
        yield (
            "To correct either list, run 'rigwatch learn' on the config, with for example "
            "--set conditions=wind,ambient or --set parts=oil_temp:gearbox."
        )


def torch_note(site: Site) -> str | None:
    """What was passed over for want of it."""
    lacking = [c.kind.name for c in site.candidates if c.lacks_torch]
    if not has_torch() and any(detector.kind is SUDDEN for detector in site.detectors):
        lacking.append("the LSTM of pca-lstm, which seldom matters")
    if not lacking:
        return None
    return f"Without torch, it did not try {' or '.join(lacking)}. {install_advice('train')}"


def warnings(site: Site) -> Iterator[str]:
    yield from site.caveats
    if site.candidates and (missed := [f.recording.name for f in site.faults if not f.alarms]):
        yield (
            f"No detector catches the fault in {named(missed)}. If a channel shows it, give the "
            "config a limit on that channel."
        )
    if site.can_stop and not any(detector.kind is ENVELOPE for detector in site.detectors):
        cause = (
            "the watched channels are headings, positions or the like, which a healthy rig may "
            "take anywhere"
            if site.candidates
            else "the site has no envelope detector"
        )
        yield (
            f"A fault that builds slowly will not stop the rig, because {cause}. Add a limit with "
            'action = "stop" to the config.'
        )
    for detector in site.detectors:
        name, trial = detector.kind.name, detector.candidate.trial
        if detector.kind is SUDDEN and site.is_armed and is_extrapolated(detector):
            healthy = duration_text(detector.bundle.manifest.calibration.healthy_s)
            yield (
                f"The stop is armed after only {healthy} of healthy data, so its rate of false "
                "stops is extrapolated. Anything that those recordings lack may stop a healthy "
                "rig. Run it in shadow first if a lost run is costly."
            )
        if trial is None and site.candidates:
            yield f"{name} could not be tried on unseen data. Record more before you trust it."
        elif trial and (odd_ones := trial.often_in_alarm):
            yield (
                f"{name} was often in alarm on {named(odd_ones)}, in data that it had not seen. If "
                "the logbook shows a fault there, leave it out with 'rigwatch learn --exclude'."
            )
        elif trial and not detector.candidate.keeps_budget():
            yield f"{name} alarmed on healthy data that it had not seen. Expect more of that."
        if catches_nothing(detector):
            yield f"{name} caught none of the faults that were tried on it. Do not rely on it."
        elif trial and detector.candidate.share < POOR_SHARE and detector is not site.detectors[0]:
            yield f"{name} caught only {detector.candidate.share:.0%} of the faults tried on it."
        if odd := suspect_recordings(detector.notes):
            yield (
                f"{name} is made less sensitive by what looks like a fault in {named(odd)}. If "
                "that was not healthy running, take it out with 'rigwatch learn --exclude'."
            )


def fault_cells(fault: KnownFault) -> list[str]:
    stops = [alarm for alarm in fault.alarms if alarm.action == "stop"]
    first = min(stops or fault.alarms, key=lambda alarm: alarm.start_s, default=None)
    if first is None:
        return [fault.recording.name, "Missed"]
    what = "A stop" if stops else "An alarm"
    return [fault.recording.name, f"{what} by {first.point} at {time_text(first.start_s)}"]


def caught_cells(caught: Caught) -> list[str]:
    return [caught.fault.text, f"{len(caught.delays_s)} of {caught.cases}", _delay(caught)]


def size_text(trial: Trial, channel: str, caught: Caught | None) -> str:
    if caught is None:
        return "none"
    if not caught.fault.is_in_sigma:
        return share_text(float(f"{caught.fault.size:.2g}"))
    unit = next(c.unit for c in trial.bundle.manifest.channels if c.name == channel)
    return amount(float(f"{caught.fault.size * trial.sigma(channel):.2g}"), unit)


def size_and_delay(detector: SiteDetector, channel: str, caught: Caught | None) -> str:
    size, delay = size_text(detector.sizing, channel, caught), _delay(caught)
    return f"{size}, {delay}" if delay else size


def smallest_cells(detector: SiteDetector) -> Iterator[list[str]]:
    cell = partial(size_and_delay, detector)
    columns = [column for column in detector.smallest.values() if column]
    for channel in dict.fromkeys(name for column in columns for name in column):
        yield [channel, *(cell(channel, c[channel]) if channel in c else "" for c in columns)]


def _delay(caught: Caught | None) -> str:
    if not caught or not caught.delays_s:
        return ""
    delay_s = median(caught.delays_s)
    return f"after {duration_text(delay_s)}" if delay_s else "at once"


def false_alarms(detector: SiteDetector) -> str:
    calibration, trial = detector.bundle.manifest.calibration, detector.candidate.trial
    if per_day := calibration.false_alarms_per_day:
        kind = "stops" if detector.can_stop else "alarms"
        text = f"Its thresholds are set to keep false {kind} down to {false_alarms_text(per_day)}. "
    elif detector.kind is ENVELOPE:
        text = "It stays quiet while the rig keeps within the bounds above. "
    else:
        text = "Its thresholds follow a fixed rule, which promises no rate of false alarms. "
    if per_day and is_extrapolated(detector):
        healthy = duration_text(calibration.healthy_s)
        text += f"That is extrapolated from only {healthy} of data, so it is not proven. "
    if trial is None:
        return text.strip()
    count, scored = len(trial.false_alarms), duration_text(trial.scored_s)
    text += f"Trained on two thirds of the data, it gave {count or 'no'} alarm{'s' * (count != 1)} "
    text += f"in {scored} of the rest"
    if count:
        text += f", and was in alarm {share_text(trial.time_in_alarm)} of that time."
        if trial.has_many:
            typical = share_text(trial.typical_time_in_alarm)
            text += (
                f" That counts an alarm on any turbine or part. For a typical one it is {typical}."
            )
        return text
    if trial.scored_s < _LEAST_TELLING_S:
        return f"{text}. That is too short a time to tell how rare its false alarms are."
    least = duration_text(trial.scored_s / RULE_OF_THREE)
    return f"{text}. So on average, false alarms are very likely more than {least} apart."


def what_to_record(site: Site) -> Iterator[str]:
    """The most useful first."""
    recordings, is_rig = site.recordings, site.can_stop
    guards = [one.channel for one in site.channels if one.part == "guard"]
    if is_rig and len(recordings) < _WANTED_RUNS:
        yield (
            f"More runs. With {counted(len(recordings), 'recording')}, little is known of how one "
            f"run differs from the next; aim at {_WANTED_RUNS} or more."
        )
    spreads = np.array([[_spread(r.column(c.name)) for c in guards] for r in recordings])
    if is_rig and np.median(spreads.max(axis=0) / (spreads.min(axis=0) + 1e-300)) < _SAME_LOAD:
        yield "Other operating points: all the recordings load the rig about equally."
    if is_rig and not any(_has_calm(r.column(c.name)) for r in recordings for c in guards[:4]):
        yield "A start and a normal stop. No recording seems to hold one, so either may trip it."
    known = [(c, c.low, c.high) for c in guards[:4] if c.low is not None and c.high is not None]
    ranges = [f"{c.name} from {amount(low)} to {amount(high, c.unit)}" for c, low, high in known]
    yield f"Any healthy state beyond the ranges that it has seen: {named(ranges)}."
    for detector in filter(is_extrapolated, site.detectors[:1]):
        if per_day := detector.bundle.manifest.calibration.false_alarms_per_day:
            yield (
                f"{duration_text(RULE_OF_THREE * DAY_S / per_day)} of healthy running in all, to "
                "prove the rate of false alarms."
                f"{' Time in shadow mode counts towards that.' * is_rig}"
            )


def _spread(readings: Floats) -> float:
    known = readings[np.isfinite(readings)]
    return float(known.std()) if len(known) else 0.0


def _has_calm(readings: Floats) -> bool:
    """Whether its first or last fiftieth is far quieter, or far nearer zero, than is usual."""
    known = readings[np.isfinite(readings)]
    count = len(known) // 50
    if count < 2:
        return False
    pieces = known[: 50 * count].reshape(50, count)
    sizes = (pieces.std(axis=1), np.sqrt(np.square(pieces).mean(axis=1)))
    return any(size[[0, -1]].min() < _CALM_SHARE * np.quantile(size, 0.75) for size in sizes)
