"""The clients that the embedded broker has turned away, which only its own log tells of."""

import logging
import re
import time
from contextlib import suppress
from pathlib import Path

log = logging.getLogger(__name__)

_LINE = re.compile(r'\[ERR\] \[?(?P<host>\S+?)\]?:\d+ - mid:\d+ - "(?P<id>.*?)" - (?P<said>.*)')
_OWN_BROKER = "or use another broker, such as Mosquitto"
_CURES = {
    "invalid character in client ID": (
        "id",
        "its client id '{id}' has a dot, a space, * or >. Give it an id such as rig-plc, "
        + _OWN_BROKER,
    ),
    "older protocol": ("version", "it speaks MQTT 3.1. Set it to MQTT 3.1.1, " + _OWN_BROKER),
    "unacceptable protocol version": (
        "version 5",
        "it speaks MQTT 5. Set it to MQTT 3.1.1, " + _OWN_BROKER,
    ),
    "authentication error -": (
        "login",
        "its login is wrong. Log in as daq or controller, with the password from the folder "
        "state/broker",
    ),
}
_SHOWN_S = 120.0  # after the client's last attempt
_MOST_CLIENTS, _MOST_BYTES = 10, 2**20


class RefusedClients:
    def __init__(self) -> None:
        self._seen: dict[str, tuple[float, str]] = {}
        self._offset = 0

    @property
    def problems(self) -> dict[str, str]:
        """By a name for the client."""
        return {name: text for name, (_, text) in self._seen.items()}

    def read(self, path: Path) -> None:
        """Take what the log has gained."""
        now_s, new = time.monotonic(), b""
        with suppress(OSError), path.open("rb") as file:
            size = file.seek(0, 2)
            start = file.seek(max(self._offset if self._offset <= size else 0, size - _MOST_BYTES))
            new = file.read(_MOST_BYTES)
            new = new[: new.rfind(b"\n") + 1]
            self._offset = start + len(new)
        seen = {name: one for name, one in self._seen.items() if now_s - one[0] < _SHOWN_S}
        for line in _LINE.finditer(new.decode("utf-8", "replace")):
            for said, (kind, cure) in _CURES.items():
                client = line["id"][:60]
                name = f"{line['host']} {client if kind == 'id' else kind}"
                if line["said"].startswith(said) and (name in seen or len(seen) < _MOST_CLIENTS):
                    why = cure.format(id=client)
                    text = f"The embedded broker refuses the client at {line['host']}, since {why}"
                    if name not in seen:
                        log.error("%s", text)
                    seen[name] = now_s, text
        self._seen = seen
