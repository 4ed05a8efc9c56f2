"""From the roles of the channels to a model's settings, before it is fitted."""

from collections.abc import Iterator, Sequence

import numpy as np

from rigwatch.detect.manifest import Channel
from rigwatch.detect.normal_behaviour.settings import Condition, Load, Response, Settings
from rigwatch.errors import InputError, suggest
from rigwatch.recordings.names import find_name
from rigwatch.samples import Floats
from rigwatch_training.data import TrainingData
from rigwatch_training.job import Job
from rigwatch_training.normal_behaviour import _names
from rigwatch_training.normal_behaviour.roles import Roles, rated

_POSSIBLE_SPANS = 4.0  # beyond the trained range of a condition


def first_settings(
    job: Job, data: TrainingData, roles: Roles, smoothing: int, parts: str | None
) -> Settings:
    values, channels = np.concatenate([run.values for run in data.runs]), data.describe()
    load = None
    if roles.load is not None:
        if not (size := rated(values[:, roles.load])):
            raise InputError(
                f"{data.names[roles.load]} is zero nearly all the time, so the machine never ran. "
                "Train on a period in which it works, or name another with --set load."
            )
        is_negative = bool(np.nanmean(values[:, roles.load]) < 0)
        load = Load(column=roles.load, rated=size, is_negative=is_negative)
    responses = _responses(channels, roles, dict(_told_parts(job, data.names, parts)))
    conditions = [_condition(values, at, is_angle=at in roles.angles) for at in roles.conditions]
    speeds = [at for at in roles.responses if _names.is_speed(channels[at]) and at != roles.load]
    if speeds and load and any(response.is_heat for response in responses):
        conditions.append(_condition(values, speeds[0], is_inner=True))
    settings = Settings(
        smoothing_samples=smoothing, conditions=tuple(conditions), load=load, responses=responses
    )
    groups = (
        f"{name} has {', '.join(data.names[responses[at].column] for at in own)}"
        for name, own in settings.responses_by_component.items()
    )
    job.feedback.note(
        f"Each part has its own alarm. Going by the names, {'; '.join(groups)}. To move a "
        "channel to another part, give train or learn --set parts=CHANNEL:PART."
    )
    return settings


def _condition(
    values: Floats, column: int, *, is_angle: bool = False, is_inner: bool = False
) -> Condition:
    low, usual, high = np.nanquantile(values[:, column], [0.001, 0.5, 0.999]).tolist()
    room = _POSSIBLE_SPANS * (high - low or abs(high) or 1.0)
    return Condition(
        column=column,
        is_angle=is_angle,
        least=low - room,
        most=high + room,
        usual=usual,
        is_inner=is_inner,
    )


def _responses(
    channels: Sequence[Channel], roles: Roles, told: dict[int, str]
) -> tuple[Response, ...]:
    """The temperatures come last, since they are predicted from other inputs."""
    found = [
        Response(column=at, component=told.get(at, _names.OUTPUT))
        if at == roles.load
        else Response(
            column=at,
            component=told.get(at) or _names.component_of(channels[at]),
            is_heat=_names.is_heat(channels[at]),
        )
        for at in roles.responses
    ]
    return tuple(sorted(found, key=lambda response: response.is_heat))


def _told_parts(job: Job, names: Sequence[str], text: str | None) -> Iterator[tuple[int, str]]:
    for pair in filter(str.strip, (text or "").split(",")):
        name, _, part = (word.strip() for word in pair.rpartition(":"))
        if not name or not part.replace("-", "").replace("_", "").isalnum():
            raise InputError(
                f"--set parts cannot read '{pair}'. Write the channel, a colon and one word for "
                "its part, as in parts=Oil_Temp:hydraulics,T7:gearbox."
            )
        if (column := find_name(name, names)) is not None:
            yield column, part
        elif not job.fleet_plan or find_name(name, job.fleet_plan.roles["responses"]) is None:
            raise InputError(
                f"--set parts: the model does not watch '{name}'. {suggest(name, names)}"
            )
