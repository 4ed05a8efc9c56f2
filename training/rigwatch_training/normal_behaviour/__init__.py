"""Trains normal-behaviour. docs/reference/detectors/normal-behaviour.md gives the method."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np
from pydantic import Field, PositiveFloat

from rigwatch.detect.normal_behaviour.errors import lasting_error
from rigwatch.detect.normal_behaviour.settings import Curve, Settings
from rigwatch.errors import InputError
from rigwatch.recordings.names import counted
from rigwatch.samples import Floats
from rigwatch.timetext import DAY_S, duration_text, time_text
from rigwatch.validation import StrictModel
from rigwatch_training.card import rough_amount, table
from rigwatch_training.data import TrainingData
from rigwatch_training.job import Feedback, Job, SourceModel, Trained
from rigwatch_training.normal_behaviour import model
from rigwatch_training.normal_behaviour._choosing import choose_channels
from rigwatch_training.normal_behaviour._fleet import (
    Errors,
    FleetPlan,
    heat_errors,
    shared,
    slack_when_alone,
)
from rigwatch_training.normal_behaviour._settings import first_settings
from rigwatch_training.normal_behaviour._tolerances import tolerances, wanders
from rigwatch_training.normal_behaviour.history import Fault, History
from rigwatch_training.normal_behaviour.roles import Roles

PRESETS = ("default",)

_FEWEST_SMOOTHINGS, _FEWEST_ROWS = 10, 200
_CURVE_POINTS = 24
_SEASONS_S = 150 * DAY_S


class Options(StrictModel):
    conditions: str | None = Field(
        None,
        description="The channels to predict from, such as the wind speed, as A,B. Default: chosen "
        "from the data.",
    )
    responses: str | None = Field(
        None, description="The channels to watch, as A,B. Default: all that can be predicted."
    )
    load: str | None = Field(
        None,
        description="The channel that is zero when the machine stands still, or 'none'. Default: "
        "the power.",
    )
    parts: str | None = Field(
        None,
        description="The part of the machine that each watched channel belongs to, as "
        "A:gearbox,B:pump. Each part has its own alarm. Default: guessed from the channels' names.",
    )
    smoothing_s: PositiveFloat | None = Field(
        None,
        description="How long deviations are averaged. A longer time finds smaller faults, but "
        "finds them later. Default: 6 h, or less if the data is short.",
    )


def train(job: Job) -> Trained:
    data, roles, history = _history(job)
    weather = np.full(history.measured.shape, np.nan)
    if job.fleet_plan:
        weather = job.fleet_plan.weather_of(job.asset, history)
        history.measured = history.measured - np.nan_to_num(weather)
    groups, faults = _fitted(history)

    graph = model.export(groups, history.features.shape[1])
    smoothed = history.smoothed_errors(groups, faults)
    history.settings = _with(history.settings, wander=wanders(history.settings, smoothed))
    draft = job.draft(data, graph, history.settings, ("error",))
    calibration, limits = tolerances(job.budget, draft, history, smoothed)
    history.settings = _with(
        history.settings,
        tolerance=limits.tolist(),
        slack=history.slack(groups),
        lone_slack=slack_when_alone(weather, history.spreads(groups)),
    )
    settings = history.settings.model_copy(update={"curve": _curve(history, roles)})
    bundle = draft.changed(preprocessing=settings.model_dump(mode="json"), calibration=calibration)
    _note_history(job, data, history, faults)
    examples = history.features[:: max(1, len(history.features) // 200)]
    return Trained(
        bundle,
        SourceModel({"features": examples}, partial(model.run, groups)),
        _findings(data, history, groups, limits),
        fault_score=1.0,
    )


def plan_fleet(jobs: Iterator[Job]) -> FleetPlan:
    first = next(jobs)
    data, roles, _ = choose_channels(first, first.read_options(Options))
    load = [] if roles.load is None else [roles.load]
    columns = {"conditions": roles.conditions, "responses": roles.responses, "load": load}
    plan = FleetPlan({role: [data.names[at] for at in own] for role, own in columns.items()})
    errors: list[Errors] = []
    for job in chain([first], jobs):
        with suppress(InputError):  # its own training will say why
            data, _, history = _history(replace(job, fleet_plan=plan, feedback=Feedback()))
            if any(response.is_heat for response in history.settings.responses):
                held_out = np.hstack([group.held_out() for group in _fitted(history)[0]])
                errors += heat_errors(job.asset, history, held_out, data.names)
    return replace(plan, weather=[*shared(errors)])


def _history(job: Job) -> tuple[TrainingData, Roles, History]:
    options = job.read_options(Options)
    data, roles, smoothing = choose_channels(job, options)
    settings = first_settings(job, data, roles, smoothing, options.parts)
    history = History(data.runs, settings, roles.driver)
    _check_enough(history, data)
    return data, roles, history


def _fitted(history: History) -> tuple[list[model.Group], list[Fault]]:
    faults: list[Fault] = []
    groups = history.fitted()
    for _ in range(2):  # a long fault hides part of itself in the first fit
        if not (faults := history.faults(history.smoothed_errors(groups))):
            break
        groups = history.fitted(faults)
    return groups, faults


def _with(settings: Settings, **by_key: Sequence[object]) -> Settings:
    """Each of the keys has a value for each response."""
    responses = (
        response.model_copy(update={key: values[at] for key, values in by_key.items()})
        for at, response in enumerate(settings.responses)
    )
    return settings.model_copy(update={"responses": tuple(responses)})


def _check_enough(history: History, data: TrainingData) -> None:
    counts = (history.running[:, None] & ~np.isnan(history.measured)).sum(axis=0)
    needed = max(_FEWEST_ROWS, _FEWEST_SMOOTHINGS * history.settings.smoothing_samples)
    if counts.min() < needed:
        name = data.names[history.settings.responses[counts.argmin()].column]
        raise InputError(
            f"The machine runs with {name} and all the conditions known on {counts.min()} rows, "
            f"and normal-behaviour needs {needed}. Give a longer history, fewer --channels, or "
            "--set smoothing_s lower."
        )


def _curve(history: History, roles: Roles) -> Curve | None:
    if roles.driver is None or not history.settings.predicts_load:
        return None
    driver, load = (
        history.values[history.running, roles.driver],
        history.measured[history.running, 0],
    )
    bins = np.digitize(driver, np.linspace(driver.min(), driver.max(), _CURVE_POINTS))
    points = [[np.median(x[bins == b]) for x in (driver, load)] for b in np.unique(bins)]
    condition, usual = np.array(points).T.tolist()
    return Curve(column=roles.driver, condition=condition, load=usual)


def _note_history(job: Job, data: TrainingData, history: History, faults: Sequence[Fault]) -> None:
    if (standing := 1 - history.running.mean()) >= 0.005:
        job.feedback.note(
            f"Left out of training: {standing:.0%} of the rows, in which the machine stood still."
        )
    if faults:
        worst, rows = faults[0], int(history.mask(faults).any(axis=1).sum())
        name = data.names[history.settings.responses[worst.response].column]
        job.feedback.note(
            f"Left out of training: {counted(len(faults), 'unusual period')}, "
            f"{duration_text(rows / data.rate_hz)} in all, in which it will alarm. The worst is in "
            f"{name} from {time_text(history.times[worst.first])}."
        )
    length_s = len(history.times) / data.rate_hz
    if history.settings.smoothing_samples / data.rate_hz >= 3600 and length_s < _SEASONS_S:
        job.feedback.note(
            f"The history covers {duration_text(length_s)}. In weather that it has not seen, the "
            "model extrapolates and is less sensitive. Retrain when the history covers a summer "
            "and a winter."
        )


def _findings(
    data: TrainingData, history: History, groups: Sequence[model.Group], limits: Floats
) -> list[str]:
    settings, channels, rows = history.settings, data.describe(), []
    fits = [fit for group in groups for fit in group.fits]
    for response, fit, limit in zip(settings.responses, fits, limits.tolist(), strict=True):
        channel = channels[response.column]
        usual = np.quantile(fit.held_out[history.running], 0.6, keepdims=True)
        spread = fit.spread.at(usual).item()
        sizes = (usual.item(), spread, spread * lasting_error(limit))
        amounts = (rough_amount(x, channel.unit) for x in sizes)
        rows.append([channel.name, response.component, *amounts])
    return [
        f"Errors are smoothed over {duration_text(settings.smoothing_samples / data.rate_hz)} of "
        "running. At a typical value, each response alarms once it stays this far off:",
        table(["Response", "Part", "Typical value", "Usual error of one row", "Alarms from"], rows),
    ]
