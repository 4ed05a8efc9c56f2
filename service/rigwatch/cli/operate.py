"""The operator's commands, which talk to a running service."""

import getpass
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rigwatch.cli.console import one_line, out, show_json, show_table
from rigwatch.cli.options import Json
from rigwatch.errors import InputError, suggest

if TYPE_CHECKING:
    from rigwatch.web.client import ServiceClient

ConfigPath = Annotated[
    Path | None,
    typer.Option(
        "--config",
        metavar="CONFIG.toml",
        help="The config of the service, which says where to find it.",
    ),
]
Url = Annotated[
    str | None,
    typer.Option(help="The address of the running service. [default: http://127.0.0.1:9464]"),
]
By = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="Your name, for the journal. [default: your login name]"),
]
Note = Annotated[str, typer.Option(metavar="TEXT", help="Your reason, for the journal.")]
Stream = Annotated[
    str | None, typer.Argument(help="The stream's name. It may be left out if there is only one.")
]
InStream = Annotated[
    str | None,
    typer.Option("--stream", metavar="NAME", help="Only this stream, if there are several."),
]
AlarmName = Annotated[
    str,
    typer.Argument(metavar="ALARM", help="The alarm's name or id, as 'rigwatch alarms' lists it."),
]

_SHORTEST_ID = 6


def alarms(
    as_json: Json = False,
    stream: InStream = None,
    config_path: ConfigPath = None,
    url: Url = None,
) -> None:
    """List the current alarms, and the reasons why a rig is not permitted to run."""
    from rigwatch.recordings.names import listed
    from rigwatch.timetext import duration_text, time_text

    overview = _client(config_path, url).get("overview")
    points = _points_in(overview, stream)
    if as_json:
        for point in points:
            show_json(point)
        return
    for name, view in overview["streams"].items():
        if view["stop"] and stream in (None, name):
            out.print(f"{name} is STOPPED by {view['stop']['detector']}.", style="bold red")
        if view["mode"] != "armed" and stream in (None, name):
            out.print(f"{name}: {view['mode'].upper()}, by {view['mode_by']}.", style="yellow")
        for refusal in view.get("refusals", ()) if stream in (None, name) else ():
            out.print(f"{name} has no permit: {refusal['name']}. {refusal['text']}")
    for text, names in _warned(overview["streams"], stream).items():
        out.print(f"{listed(names)}: {text}", style="yellow")
    for problem in overview["problems"]:
        out.print(f"Not ready: {problem}.", style="red")
    if not points:
        out.print("No alarms.")
        return

    def status(point: dict[str, Any]) -> str:
        until_s = point["shelved_until"]
        is_unanswered = point["status"] == "acknowledged" and not point["by"]
        word = "notice" if is_unanswered else str(point["status"])
        if word == "returned" and point.get("marks_onset"):
            word = "unacknowledged; its cause may remain"
        word += f", marked {point['verdict']}" if point.get("verdict") else ""
        return word + (f", {duration_text(until_s - time.time())} left" if until_s else "")

    heads = [p | _of_its_stop(p) for p in points if not p.get("follows")]
    show_table(
        ("stream", "alarm", "priority", "status", "since", "times", "channels", "id"),
        [
            (
                *(point[key] for key in ("stream", "point", "priority")),
                status(point),
                time_text(int(point.get("raised_at", point["since"]))),
                str(point["count"]),
                ", ".join(point["channels"]),
                point["id"] or "",
            )
            for point in heads
        ],
    )
    for head in (point for point in heads if point.get("sentence")):
        key = (head["stream"], head["point"])
        more = [p["point"] for p in points if (p["stream"], p.get("follows")) == key]
        with_it = f" With it: {listed(more)}." if more else ""
        out.print(
            one_line(f"{head['point']}: {head['sentence']} {head['advice']}".strip() + with_it)
        )


def ack(
    names: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[ALARM]...", help="The alarms' names or ids, as 'rigwatch alarms' lists them."
        ),
    ] = None,
    everything: Annotated[
        bool, typer.Option("--all", help="Acknowledge every alarm that is not yet acknowledged.")
    ] = False,
    verdict: Annotated[
        str | None,
        typer.Option(
            metavar="false|real",
            help="Say whether the alarm was false or real, for 'rigwatch learn'. This also works "
            "on an alarm that is already acknowledged.",
        ),
    ] = None,
    stream: InStream = None,
    config_path: ConfigPath = None,
    url: Url = None,
    by: By = None,
    note: Note = "",
) -> None:
    """Acknowledge alarms, and mark them false or real. A stop stays until it is reset."""
    if bool(names) == everything:
        raise InputError("Name the alarms, as 'rigwatch alarms' lists them, or give --all.")
    if verdict not in (None, "false", "real"):
        raise InputError(f"--verdict is 'false' or 'real', not '{verdict}'.")
    client = _client(config_path, url)
    overview = client.get("overview")
    waiting = ("unacknowledged", "returned")
    chosen = [_locate(overview, name, stream) for name in names or ()] or [
        (p["stream"], p["point"]) for p in _points_in(overview, stream) if p["status"] in waiting
    ]
    fields = {"verdict": verdict} if verdict else {}
    for found_in, point in chosen:
        _send(client, found_in, "ack", by, note, alarm=point, **fields)
    if not chosen:
        out.print("No alarm needs acknowledging.")


def shelve(
    name: AlarmName,
    duration: Annotated[
        str | None,
        typer.Option(
            "--for", metavar="TIME", help="How long to mute it, such as 30min or 8h. [default: 1h]"
        ),
    ] = None,
    out_of_service: Annotated[
        bool,
        typer.Option(
            "--out-of-service", help="Mute it until 'rigwatch unshelve', such as during a repair."
        ),
    ] = False,
    stream: InStream = None,
    config_path: ConfigPath = None,
    url: Url = None,
    by: By = None,
    note: Note = "",
) -> None:
    """Mute an alarm for a while. One that stops the rig cannot be muted."""
    from rigwatch.timetext import parse_duration_s

    if out_of_service and duration:
        raise InputError(
            "--out-of-service mutes an alarm with no time limit. Give --for or --out-of-service, "
            "not both."
        )
    fields = {} if out_of_service else {"duration_s": parse_duration_s(duration or "1h")}
    client = _client(config_path, url)
    found_in, point = _locate(client.get("overview"), name, stream)
    verb = "out-of-service" if out_of_service else "shelve"
    _send(client, found_in, verb, by, note, alarm=point, **fields)


def unshelve(
    name: AlarmName,
    stream: InStream = None,
    config_path: ConfigPath = None,
    url: Url = None,
    by: By = None,
    note: Note = "",
) -> None:
    """Unmute an alarm that was shelved or taken out of service."""
    client = _client(config_path, url)
    overview = client.get("overview")
    found_in, point = _locate(overview, name, stream)
    statuses = {p[k]: p["status"] for p in _points_in(overview, found_in) for k in ("point", "id")}
    verb = "in-service" if statuses.get(point) == "out-of-service" else "unshelve"
    _send(client, found_in, verb, by, note, alarm=point)


def arm(
    stream: Stream = None,
    shadow: Annotated[
        bool,
        typer.Option(
            "--shadow",
            help="Switch to shadow mode instead: the rig is not protected, and rigwatch only "
            "records when it would have stopped it.",
        ),
    ] = False,
    config_path: ConfigPath = None,
    url: Url = None,
    by: By = None,
    note: Note = "",
) -> None:
    """Let a stream raise alarms and stop the rig."""
    _steer("shadow" if shadow else "arm", stream, config_path, url, by, note)


def _plain_command(verb: str, summary: str) -> Callable[..., None]:
    def run(
        stream: Stream = None,
        config_path: ConfigPath = None,
        url: Url = None,
        by: By = None,
        note: Note = "",
    ) -> None:
        _steer(verb, stream, config_path, url, by, note)

    run.__name__, run.__doc__ = verb, summary
    return run


disarm = _plain_command(
    "disarm",
    "Keep a stream from raising alarms and stopping the rig, such as during work on it between "
    "runs.",
)
reset = _plain_command(
    "reset",
    "Clear a stop once its cause is gone. If the stream is 'behind' because the sender's clock has "
    "paused, this also accepts the present delay as normal.",
)
test_stop = _plain_command(
    "test-stop",
    "Send a real stop, to prove the wiring. Like any other stop, it stays until 'rigwatch reset'.",
)


def reload(config_path: ConfigPath = None, url: Url = None, by: By = None, note: Note = "") -> None:
    """Have the service read its config and models again. On an error, it keeps the old ones."""
    out.print(_client(config_path, url).post("reload", _signed(by, note))["message"])


def _of_its_stop(point: dict[str, Any]) -> dict[str, Any]:
    """A row tells of the alarm that stopped the rig, and not of those that came after it."""
    stop = point.get("stopped_by") or {}
    return {key: stop[key] for key in ("id", "channels", "sentence", "advice") if key in stop}


def _client(config_path: Path | None, url: str | None) -> "ServiceClient":
    from rigwatch.web.client import ServiceClient

    return ServiceClient.find(config_path, url)


def _steer(
    verb: str,
    stream: str | None,
    config_path: Path | None,
    url: str | None,
    by: str | None,
    note: str,
) -> None:
    if stream is not None and stream.endswith(".toml"):
        config_path, stream = Path(stream), None
    client = _client(config_path, url)
    _send(client, stream or _only_stream(client.get("streams")), verb, by, note)


def _send(
    client: "ServiceClient", stream: str, verb: str, by: str | None, note: str, **fields: object
) -> None:
    out.print(client.command(stream, verb, _signed(by, note) | fields)["message"])


def _signed(by: str | None, note: str) -> dict[str, object]:
    with suppress(OSError, KeyError):  # a container's user may have no name
        by = by or getpass.getuser()
    return {"by": by or "", "note": note}


def _warned(views: dict[str, Any], stream: str | None) -> dict[str, list[str]]:
    """The streams that each warning is about."""
    warned: dict[str, list[str]] = {}
    for name, view in views.items():
        for warning in view.get("warnings", ()) if stream in (None, name) else ():
            warned.setdefault(warning["text"], []).append(name)
    return warned


def _only_stream(streams: dict[str, Any]) -> str:
    if len(streams) != 1:
        raise InputError(f"Name the stream. {suggest('', streams)}")
    return next(iter(streams))


def _points_in(overview: dict[str, Any], stream: str | None) -> list[dict[str, Any]]:
    names = {*overview["streams"], *(point["stream"] for point in overview["alarms"])}
    if stream is not None and stream not in names:
        raise InputError(f"There is no stream '{stream}'. {suggest(stream, sorted(names))}")
    return [point for point in overview["alarms"] if stream in (None, point["stream"])]


def _locate(overview: dict[str, Any], name: str, stream: str | None) -> tuple[str, str]:
    """Return an alarm's stream and point. One that is not listed is for the service to find."""
    points = _points_in(overview, stream)
    is_id = len(name) >= _SHORTEST_ID
    found = [p for p in points if p["point"] == name]
    for point in points if is_id and not found else ():
        for identity in filter(None, (point["id"], _of_its_stop(point).get("id"))):
            if identity.startswith(name):
                return point["stream"], identity
    if len(found) > 1:
        streams = [point["stream"] for point in found]
        raise InputError(f"Several streams have '{name}'. Add --stream. {suggest('', streams)}")
    if found:
        return found[0]["stream"], found[0]["point"]
    if stream is None and len(overview["streams"]) != 1:
        raise InputError(
            f"No alarm '{name}' is listed. {suggest(name, {p['point']: 0 for p in points})} To "
            "name an alarm that is not active now, add --stream."
        )
    return stream or _only_stream(overview["streams"]), name
