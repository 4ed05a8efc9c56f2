"""The command line. Commands import what they need when they run, so that start-up stays quick."""

import io
import sys
from collections.abc import Callable
from itertools import chain, pairwise
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

import rigwatch
from rigwatch.cli import (
    _bridge,
    _relay,
    _replaced,
    _runs,
    cases,
    files,
    init,
    journal,
    keys,
    learn,
    live,
    operate,
    publish,
    record,
    replay,
    shift_report,
    sniff,
    training,
)
from rigwatch.cli.console import fail
from rigwatch.errors import InputError

_BAD_INPUT = 2
_TASKS: dict[str, tuple[Callable[..., None], ...]] = {
    "Get started": (live.demo, init.init, live.check, live.run),
    "Look at your data": (files.inspect, sniff.sniff, record.record),
    "Connect the rig": (_bridge.bridge, _relay.relay),
    "Work through a test campaign": (_runs.runs, _runs.mark, learn.learn, _runs.use),
    "Test a site": (replay.replay, files.inject, publish.publish),
    "Operate a running site": (
        operate.alarms,
        operate.ack,
        operate.reset,
        operate.arm,
        operate.disarm,
        operate.shelve,
        operate.unshelve,
        operate.test_stop,
        operate.reload,
        _replaced.replaced,
    ),
    "Look back": (shift_report.report, journal.journal),
    "Train, simulate and scale by hand": (
        training.train,
        training.calibrate,
        keys.keys,
        files.simulate,
        cases.cases,
        live.worker,
    ),
}


class _ByTask(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        """Each with its whole first sentence, which would otherwise be cut to one line."""
        width = max(map(len, self.commands))
        for task, functions in _TASKS.items():
            with formatter.section(task):
                formatter.write_dl(
                    [
                        (
                            f.__name__.replace("_", "-").ljust(width),
                            _first_sentence(f.__doc__ or ""),
                        )
                        for f in functions
                    ]
                )


class _Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """--faults takes every file after it, or `--faults *.csv` would learn faults as healthy."""
        spelt: list[str] = []
        is_fault = False
        for before, word in pairwise(["", *args]):
            if word.startswith("-") or word.lower().endswith(".toml"):
                is_fault = word.partition("=")[0] == "--faults"
            elif is_fault and before != "--faults":
                spelt.append("--faults")
            spelt.append(word)
        return super().parse_args(ctx, spelt)


def _first_sentence(text: str) -> str:
    return " ".join(text.split()).partition(". ")[0].removesuffix(".") + "."


app = typer.Typer(
    cls=_ByTask,
    help="""Watch sensor streams on MQTT, raise alarms, and stop a test rig.

    \b
    Start with a few healthy recordings:
      rigwatch init healthy/ -o site --topic lab/daq
      rigwatch run site/rigwatch.toml
    With no recordings yet, leave out healthy/.""",
    epilog="'rigwatch COMMAND --help' lists the options of each.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in chain(*_TASKS.values()):
    app.command(cls=_Command)(command)


@app.callback(invoke_without_command=True)
def _options(
    version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False,
) -> None:
    if version:
        print(f"rigwatch {rigwatch.__version__}")
        raise typer.Exit


def main(arguments: list[str] | None = None) -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a console may lack a unit's sign, such as °
            stream.reconfigure(errors="backslashreplace")
    try:
        app(arguments, prog_name="rigwatch")
    except InputError as error:
        fail(str(error))
        sys.exit(_BAD_INPUT)
    except MemoryError:
        fail("The data does not fit in this computer's memory. Use fewer or shorter recordings.")
        sys.exit(_BAD_INPUT)
