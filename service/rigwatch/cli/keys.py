"""rigwatch keys."""

from typing import TYPE_CHECKING, Annotated, Literal, get_args, get_origin

import typer

from rigwatch.cli.console import show_table
from rigwatch.errors import InputError, suggest

if TYPE_CHECKING:
    from pydantic import BaseModel
    from pydantic.fields import FieldInfo

_SUBJECTS = ("train", "simulate", "cases", "read")


def keys(
    subject: Annotated[
        str, typer.Argument(help="Whose keys to list: train, simulate, cases or read.")
    ],
    name: Annotated[
        str, typer.Argument(help="The detector after 'train', or the plant after 'simulate'.")
    ] = "",
) -> None:
    """List the keys that --set and --read take."""
    show_table(("Key", "Default", "Meaning"), key_rows(subject, name))


def key_rows(subject: str, name: str) -> list[tuple[str, str, str]]:
    fields = _model(subject, name).model_fields.items()
    return [(key, _default(field), _meaning(field)) for key, field in fields if field.description]


def _model(subject: str, name: str) -> "type[BaseModel]":
    from rigwatch.recordings import ReadOptions
    from rigwatch.simulate.mooring.cases import CaseOptions
    from rigwatch.simulate.scenario import simulator_module

    if subject not in _SUBJECTS:
        raise InputError(f"There is no list of keys for '{subject}'. {suggest(subject, _SUBJECTS)}")
    model: type[BaseModel] = CaseOptions if subject == "cases" else ReadOptions
    if subject == "train":
        from rigwatch_training.trainer import training_module

        model = training_module(name).Options
    elif subject == "simulate":
        model = simulator_module(name or "rig").Options
    return model


def _default(field: "FieldInfo") -> str:
    default = field.get_default(call_default_factory=True)
    if isinstance(default, bool):
        return str(default).lower()
    return f"{default:g}" if isinstance(default, float | int) else str(default or "")


def _meaning(field: "FieldInfo") -> str:
    kinds = [
        kind
        for kind in (field.annotation, *get_args(field.annotation))
        if get_origin(kind) is Literal
    ]
    choices = " ".join(
        choice for kind in kinds for choice in get_args(kind) if isinstance(choice, str)
    )
    return f"{field.description}{choices and f' [{choices}]'}"
