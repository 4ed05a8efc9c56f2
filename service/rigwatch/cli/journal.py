"""rigwatch journal."""

from pathlib import Path
from typing import Annotated, Any

import typer

from rigwatch.cli.console import out, show_json, show_table
from rigwatch.cli.operate import ConfigPath, InStream
from rigwatch.cli.options import Json, refuse_overwriting
from rigwatch.errors import InputError

JournalPath = Annotated[
    Path | None,
    typer.Argument(
        help="The journal file, or the config, site folder or state folder that it belongs to. "
        "[default: ./state]"
    ),
]
Since = Annotated[
    str | None,
    typer.Option(
        metavar="WHEN",
        help="Start at this time: a date such as 2026-03-01, or 8h for eight hours ago.",
    ),
]
Until = Annotated[
    str | None, typer.Option(metavar="WHEN", help="End at this time, written like --since.")
]

_USUAL_ROWS = 30


def journal(
    path: JournalPath = None,
    csv: Annotated[
        Path | None, typer.Option(metavar="OUT.csv", help="Write the events to this CSV file.")
    ] = None,
    as_json: Json = False,
    stream: InStream = None,
    since: Since = None,
    until: Until = None,
    last: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=1, help="Show only the newest N events. [default: 30 on screen]"
        ),
    ] = None,
    config_path: ConfigPath = None,
) -> None:
    """Show or export what happened, and who did what. The service need not be running."""
    from rigwatch.journal.database import Query, read_events
    from rigwatch.journal.export import write_csv
    from rigwatch.timetext import time_text

    file = find_journal(config_path or path)
    limit = last or (None if csv or as_json or since or until else _USUAL_ROWS)
    query = Query(stream, moment_s(since), moment_s(until), limit=limit)
    found = read_events(file, query, oldest_first=limit is None)
    events = found if limit is None else reversed(list(found))
    if csv:
        refuse_overwriting(csv, [file])
        out.print(f"Wrote {write_csv(csv, events):,} events to {csv}.")
    elif as_json:
        for event in events:
            show_json(event)
    else:
        columns = ("stream", "state", "point", "status", "by", "note")
        show_table(
            ("time", "stream", "event", "alarm", "status", "by", "note", "id", "what"),
            [(time_text(e["at"]), *(e[key] or "" for key in columns), *_about(e)) for e in events],
        )


def _about(event: dict[str, Any]) -> tuple[str, str]:
    what = event.get("sentence", "") if event["state"] == "raised" else event.get("verdict", "")
    return (event.get("id", "")[:8], what) if what else ("", "")


def find_journal(path: Path | None) -> Path:
    from rigwatch.config import StateConfig, read_toml
    from rigwatch.journal.database import FILE_NAME
    from rigwatch.validation import validated

    path = path or Path("state")
    if (path / "state" / FILE_NAME).is_file():
        path /= "state"
    if path.suffix.lower() == ".toml":
        path = path.parent / validated(StateConfig, read_toml(path).get("state", {}), str(path)).dir
    file = path if path.is_file() else path / FILE_NAME
    if not file.is_file():
        raise InputError(
            f"There is no journal at {file}. 'rigwatch run' makes it. If the service has run, name "
            "its config or its state folder."
        )
    return file


def moment_s(text: str | None) -> float | None:
    import time
    from contextlib import suppress
    from datetime import UTC, datetime

    from rigwatch.timetext import parse_duration_s

    if text is None:
        return None
    with suppress(ValueError):
        moment = datetime.fromisoformat(text.removesuffix(" UTC"))
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    with suppress(InputError):
        return time.time() - parse_duration_s(text)
    raise InputError(f"'{text}' is not a time. Write 2026-03-01, '2026-03-01 14:00' (UTC), or 8h.")
