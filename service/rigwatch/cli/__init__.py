"""The command line. Commands import what they need when they run, so that start-up stays quick."""

import io
import sys
from typing import Annotated

import typer

import rigwatch
from rigwatch.cli import cases, files, journal, live, operate, record, replay, sniff, training
from rigwatch.cli.console import fail
from rigwatch.errors import InputError

_BAD_INPUT = 2

app = typer.Typer(
    help="Watch sensor streams on MQTT, raise alarms, and stop a test rig.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    live.demo,
    sniff.sniff,
    record.record,
    files.inspect,
    training.train,
    training.calibrate,
    replay.replay,
    live.check,
    live.run,
    live.worker,
    operate.alarms,
    operate.ack,
    operate.shelve,
    operate.unshelve,
    operate.arm,
    operate.disarm,
    operate.reset,
    operate.test_stop,
    operate.reload,
    journal.journal,
    live.publish,
    files.inject,
    files.simulate,
    cases.cases,
):
    app.command()(command)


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
