"""Errors that are the user's to fix, worded so that they can."""

from collections.abc import Iterable
from difflib import get_close_matches

_MOST_NAMES_LISTED = 12
# What each extra adds, so that the advice needs no source folder. On Linux the plain torch is a
# download of 3 GB, for graphics cards that rigwatch does not use.
_EXTRAS = {
    "train": "torch --index-url https://download.pytorch.org/whl/cpu",
    "parquet": "pyarrow",
    "excel": "python-calamine",
    "uff": "pyuff",
    "comtrade": "comtrade",
    "mdf": "asammdf",
    "modbus": "pymodbus",
    "mooring": "moorpy",
    "cluster": "nats-py",
}


class InputError(Exception):
    """Bad input. The message names the cause and the fix, and is shown without a traceback."""


class NotFound(InputError):
    """A running service has nothing of that name."""


class Refused(InputError):
    """A valid command that cannot be carried out as things stand."""


def suggest(name: str, valid: Iterable[str]) -> str:
    """Return a sentence that offers the valid name nearest to a wrong one."""
    names = list(valid)
    if not names:
        return "There are none to choose from."
    by_folded = {candidate.casefold(): candidate for candidate in names}
    nearest = get_close_matches(name.casefold(), by_folded, n=1, cutoff=0.5)
    listed = ", ".join(names[:_MOST_NAMES_LISTED])
    if len(names) > _MOST_NAMES_LISTED:
        listed += f" and {len(names) - _MOST_NAMES_LISTED} more"
    guess = f"Did you mean '{by_folded[nearest[0]]}'? " if nearest else ""
    return f"{guess}Choose from: {listed}."


def missing_extra(purpose: str, extra: str) -> InputError:
    """Return the error for a job whose optional packages are not installed."""
    return InputError(f"{purpose} needs the '{extra}' extra. {install_advice(extra)}")


def install_advice(extra: str) -> str:
    packages = _EXTRAS.get(extra, f'"rigwatch[{extra}]"')
    return f"To add it, run this where rigwatch is installed: pip install {packages}"
