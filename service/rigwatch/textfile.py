"""Text as editors, loggers and spreadsheets really save it."""

import codecs
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rigwatch.errors import InputError

# A decoding error handler: bytes that are not UTF-8 are taken from the Western Windows code page.
CODE_PAGE_FALLBACK = "rigwatch-cp1252"

_MARKS = (  # UTF-32 first, since its little-endian mark starts with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGE = [bytes([byte]).decode("cp1252", "replace") for byte in range(256)]


def _from_code_page(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return _CODE_PAGE[error.object[error.start]], error.start + 1


codecs.register_error(CODE_PAGE_FALLBACK, _from_code_page)


def detect_encoding(start: bytes, declared: str | None = None) -> tuple[str, str]:
    """Return the codec and error handler for a file that starts with these bytes."""
    encoding = next((name for mark, name in _MARKS if start.startswith(mark)), declared)
    if encoding is None:
        # Unmarked UTF-16 shows in the zero byte that goes with each Latin letter and digit.
        even, odd = start[0:400:2].count(0), start[1:400:2].count(0)
        if abs(even - odd) > len(start[:400]) / 4:
            encoding = "utf-16-be" if even > odd else "utf-16-le"
    if encoding in (None, "utf-8"):
        return "utf-8", CODE_PAGE_FALLBACK
    return str(encoding), "replace"


def unreadable(path: Path, error: OSError) -> InputError:
    """Return the error for a file that the system would not open."""
    if isinstance(error, FileNotFoundError):
        return InputError(f"{path} does not exist. Check the name and the current folder.")
    if path.is_dir():
        return InputError(f"{path} is a folder. Name a file in it.")
    if isinstance(error, PermissionError):
        return InputError(
            f"{path} cannot be read: permission denied. "
            "Check its access rights, and close any program that has it locked."
        )
    return InputError(f"{path} cannot be read: {error.strerror or error}.")


def too_deep(path: Path) -> InputError:
    return InputError(f"{path} is nested too deeply to be read. Check that it is the right file.")


def read_text(path: Path, most_bytes: int | None = None) -> str:
    """Return a file's text, without a byte-order mark and with plain line ends."""
    try:
        with path.open("rb") as file:
            content = file.read(-1 if most_bytes is None else most_bytes + 1)
    except OSError as error:
        raise unreadable(path, error) from None
    if most_bytes is not None and len(content) > most_bytes:
        raise InputError(
            f"{path} is over the limit of {most_bytes / 1e6:g} MB. Check that it is the right file."
        )
    text = content.decode(*detect_encoding(content))
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Make a file's folder, and explain a failure to write it."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None


def write_text(path: Path, text: str) -> None:
    with writing(path):
        path.write_text(text, encoding="utf-8", errors="backslashreplace")


def replace_text(path: Path, text: str) -> None:
    """A reader finds the old text or the new, and never a part. Raises OSError."""
    draft = path.with_suffix(".new")
    draft.write_text(text, "utf-8")
    draft.replace(path)
