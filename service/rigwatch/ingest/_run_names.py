"""The name that a feed gives its run, and the row at which it changes."""

import math
from collections import deque
from collections.abc import Iterator, Sequence

from rigwatch.ingest.decoder import Decoder
from rigwatch.recordings.names import fold
from rigwatch.samples import Floats

_USUAL_FIELDS = (
    "run",
    *(
        f"{thing}{gap}{part}"
        for thing in ("run", "test")
        for gap in ("_", " ", "")
        for part in ("name", "id", "no", "number")
    ),
)
_MOST_PENDING = 1000


class RunNames:
    def __init__(self, field: str | None, channels: Sequence[str]) -> None:
        """With no `field` it is one of the usual ones, unless the stream watches that itself."""
        wanted = _USUAL_FIELDS if field is None else [field] * bool(field)
        self.fields = {fold(name) for name in wanted} - {fold(name) for name in channels}
        self.changes: deque[tuple[int, str]] = deque(maxlen=_MOST_PENDING)  # each from a row on
        self._code = math.nan

    def column_in(self, names: Sequence[str]) -> int | None:
        return next((at for at, name in enumerate(names) if fold(name) in self.fields), None)

    def note(self, codes: Floats, first_row: int, decoder: Decoder) -> None:
        """A block that names its run once has the name in one row, and NaN in the others."""
        if codes.item(0) == self._code == codes.item(-1):
            return
        for row, code in enumerate(codes.tolist()):
            if code != self._code and math.isfinite(code):
                self._code = code
                name = decoder.label_of(code) or f"{code:.15g}"
                self.changes.append((first_row + row, name))

    def take(self, first_row: int, count: int) -> Iterator[tuple[int, str]]:
        """The changes within these rows, each with its place among them."""
        while self.changes and self.changes[0][0] < first_row + count:
            row, name = self.changes.popleft()
            yield max(row - first_row, 0), name
