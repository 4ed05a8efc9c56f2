"""Paths into a message, such as `data.loads[0]` or `$.header["time.utc"]`."""

import re
from copy import copy
from typing import Any, Final

ABSENT: Final = object()
EVERY_KEY = "*"  # as the last step of 'records': each member of an object
OWN_KEY = "$key"  # the key under which such a record stands

_STEP = re.compile(r"""\.([^.\[\]]+)|\[(-?\d+)\]|\["([^"]*)"\]|\['([^']*)'\]""")


class JsonPath:
    """Starts at the record or, after `$`, at the top of the message."""

    def __init__(self, text: str) -> None:
        self.text = text
        self._from_top = text == "$" or text.startswith(("$.", "$["))
        rest = text[1:] if self._from_top else text if text.startswith("[") else f".{text}"
        self.steps: list[str | int] = []
        position = 0
        while position < len(rest):
            step = _STEP.match(rest, position)
            if step is None:
                raise ValueError(
                    f"'{text}' is not a path. Write keys with dots between, a list index as [0] "
                    'and a key that has dots as ["a.b"]'
                )
            self.steps.append(int(step[2]) if step[2] else step[1] or step[3] or step[4] or "")
            position = step.end()

    def parent(self) -> "JsonPath":
        path = copy(self)
        path.steps = self.steps[:-1]
        return path

    def find(self, record: Any, message: Any, default: Any = ABSENT) -> Any:
        found: Any = message if self._from_top else record
        for step in self.steps:
            if not _holds(found, step):
                return default
            found = found[step]
        return found


def _holds(container: object, step: str | int) -> bool:
    if isinstance(step, int):
        return isinstance(container, list) and -len(container) <= step < len(container)
    return isinstance(container, dict) and step in container
