"""rigwatch runs, mark and use."""

import sqlite3
import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any
from urllib.parse import quote

import typer

from rigwatch.cli.console import one_line, out, show_json, show_table
from rigwatch.cli.journal import find_journal
from rigwatch.cli.operate import By, ConfigPath, InStream, Note, Url, _client, _only_stream, _signed
from rigwatch.cli.options import Json
from rigwatch.errors import InputError

if TYPE_CHECKING:
    from rigwatch.journal._runs import RunVerdict


def runs(
    path: Annotated[
        Path | None,
        typer.Argument(
            help="The config, site folder or state folder to read the runs from. [default: ask the "
            "running service]"
        ),
    ] = None,
    stream: InStream = None,
    last: Annotated[
        int, typer.Option(metavar="N", min=1, max=1000, help="Show only the newest N runs.")
    ] = 30,
    as_json: Json = False,
    config_path: ConfigPath = None,
    url: Url = None,
) -> None:
    """List the test runs, with their scores, loads and stops. It also says when to arm the stop."""
    from rigwatch.journal._runs import HEADER
    from rigwatch.timetext import time_text

    if (path := config_path or path) and not url:
        found = _read_runs(path, stream, last)
    else:
        query = f"runs?limit={last}" + (f"&stream={quote(stream, safe='')}" if stream else "")
        found = _client(config_path, url).get(query)
    listed = found["runs"][::-1]
    if as_json:
        for run in listed:
            show_json(run)
        return
    columns = {"Run": "number", "Name": "name", "Stream": "stream", "Set-up": "setup"}
    usual = {"name": "", "stream": listed and listed[0]["stream"], "setup": "default"}
    columns = {h: k for h, k in columns.items() if any(r[k] != usual.get(k) for r in listed)}
    if listed:
        show_table(
            (*columns, "Began", *HEADER),
            [
                (
                    *(str(run[key]) for key in columns.values()),
                    time_text(round(run["started_at"])),
                    *run["cells"].values(),
                )
                for run in listed
            ],
        )
    else:
        of_stream = f" of a stream called '{stream}'" if stream else ""
        out.print(one_line(f"There has been no run{of_stream} yet."))
    for run in listed:
        for note in run["notes"]:
            out.print(one_line(f"Run {run['number']}: {note}"), style="yellow")
    for name, text in found["next_steps"].items():
        out.print(f"{name}: {text}", style="bold")


def mark(
    words: Annotated[
        list[str],
        typer.Argument(
            metavar="RUN... good|faulty",
            help="The runs' numbers or names, as 'rigwatch runs' lists them, and then good or "
            "faulty.",
        ),
    ],
    stream: InStream = None,
    config_path: ConfigPath = None,
    url: Url = None,
    by: By = None,
    note: Note = "",
) -> None:
    """Mark runs good or faulty, for 'rigwatch learn'. With --config, the service may be off."""
    *wanted, verdict = words
    if not wanted or verdict not in ("good", "faulty"):
        raise InputError("Give the run and then good or faulty, as in 'rigwatch mark 12 good'.")
    signed = _signed(by, note)
    with ExitStack() as stack:
        is_off = bool(config_path and not url and _holds_state(stack, config_path))
        for one in wanted:
            if config_path and is_off:
                kind: RunVerdict = "good" if verdict == "good" else "faulty"
                text = _mark_in_journal(find_journal(config_path), one, stream, kind, signed)
            else:
                fields = signed | {"verdict": verdict, "stream": stream}
                answer = _client(config_path, url).post(f"runs/{quote(one, safe='')}/mark", fields)
                text = answer["message"]
            out.print(one_line(text))


def use(
    setup: Annotated[
        str,
        typer.Argument(
            metavar="NAME",
            help="The set-up to switch to. A site's first set-up is called 'default'.",
        ),
    ],
    stream: InStream = None,
    config_path: ConfigPath = None,
    url: Url = None,
    by: By = None,
    note: Note = "",
) -> None:
    """Switch to another set-up's models, between runs."""
    client = _client(config_path, url)
    stream = stream or _only_stream(client.get("streams"))
    out.print(client.command(stream, "use", _signed(by, note) | {"setup": setup})["message"])


def _holds_state(stack: ExitStack, config_path: Path) -> bool:
    """Whether no service runs on it. None can then start until the stack is closed."""
    from filelock import FileLock

    with suppress(OSError, InputError):  # a lock's Timeout is an OSError
        state = find_journal(config_path).parent
        stack.enter_context(FileLock(state / "lock").acquire(blocking=False))
        return True
    return False


def _mark_in_journal(
    journal: Path, wanted: str, stream: str | None, verdict: "RunVerdict", signed: dict[str, object]
) -> str:
    from rigwatch.alarms.event import Event
    from rigwatch.journal._campaign import marking_text, run_called
    from rigwatch.journal.database import Database, Entry

    run = run_called(journal, wanted, stream)
    note = f"Run {run.label} is {verdict}. {signed['note']}".strip()
    event = Event(time.time(), run.stream, "run-marked", by=str(signed["by"]), note=note)
    try:
        with closing(Database(journal)) as database:
            database.end_open_runs(run.number)
            database.save_runs([], {run.number: verdict})
            database.save([Entry.of(event)], {}, {})
    except sqlite3.Error as error:
        raise InputError(f"Cannot write the journal {journal}: {error}.") from None
    return marking_text(journal, run, verdict)


def _read_runs(path: Path, stream: str | None, last: int) -> dict[str, Any]:
    from rigwatch._experience import read_experience
    from rigwatch._setups import setup_in_use
    from rigwatch.config import load_config
    from rigwatch.journal._campaign import next_step_text
    from rigwatch.journal.database import read_runs

    journal, next_steps = find_journal(path), {}
    found = read_runs(journal, stream, limit=last)[::-1]
    config_path = path / "rigwatch.toml" if path.is_dir() else path
    if config_path.suffix.lower() == ".toml" and config_path.is_file():
        config, site = load_config(config_path), config_path.parent
        for name, table in config.streams.items():
            newest = next((run for run in found if run.stream == name), None)
            if table.awaits_models and stream in (None, name):
                next_steps[name] = next_step_text(journal, name, None, None)
            elif newest and newest.is_shadow:
                setup = setup_in_use(config, site, name)
                experience = read_experience(site, name, setup)
                next_steps[name] = next_step_text(journal, name, setup, experience)
    return {"runs": [run.as_message() for run in found], "next_steps": next_steps}
