"""The embedded broker's logins: a file for each, which holds its password."""

import os
import secrets
from pathlib import Path

from rigwatch.errors import InputError
from rigwatch.textfile import read_text

OWN_LOGIN, DAQ_LOGIN, CONTROLLER_LOGIN = LOGINS = ("rigwatch", "daq", "controller")
_PASSWORD_BYTES, _SHORTEST_PASSWORD = 12, 12  # 24 digits fit a PLC's field


def password_path(folder: Path, login: str) -> Path:
    return folder / f"{login}.password"


def read_logins(folder: Path) -> dict[str, str]:
    paths = {login: password_path(folder, login) for login in LOGINS}
    # Another user may not look, and needs no login on loopback.
    found = {login: path for login, path in paths.items() if os.access(path, os.F_OK)}
    return {login: read_text(path).strip() for login, path in found.items()}


def ensured_logins(folder: Path) -> dict[str, str]:
    """Make those that are not there yet, or that a power cut has left empty."""
    known = read_logins(folder)
    for login in LOGINS:
        if not known.get(login):
            known[login] = secrets.token_hex(_PASSWORD_BYTES)
            write_private(password_path(folder, login), f"{known[login]}\n")
        elif len(known[login]) < _SHORTEST_PASSWORD or not known[login].isprintable():
            raise InputError(
                f"{password_path(folder, login)} must hold one line of at least "
                f"{_SHORTEST_PASSWORD} characters. Delete it to have a new password made."
            )
    return known


def write_private(path: Path, text: str) -> None:
    """Only for this user to read, from the first byte on."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        partial.unlink(missing_ok=True)
        with open(partial, "x", encoding="utf-8", opener=lambda p, f: os.open(p, f, 0o600)) as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
