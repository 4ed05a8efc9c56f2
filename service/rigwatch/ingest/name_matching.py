"""Finds a stream's channels among the names that its messages carry."""

from collections import Counter
from collections.abc import Callable, Sequence

from rigwatch.errors import suggest
from rigwatch.ingest.formats import MAX_CHANNELS


class NameMatcher:
    """As in files, a name may be spelt otherwise, unless the very name comes too."""

    def __init__(self, channels: Sequence[str], on_outdated: Callable[[], None]) -> None:
        """`on_outdated` is called when an earlier match has turned out to be wrong."""
        self._channels = channels
        self._on_outdated = on_outdated
        self._columns = {name: column for column, name in enumerate(channels)}
        self._seen: dict[str, None] = {}
        self._sent_as_named: set[int] = set()  # columns, as are the next
        self._spelt_otherwise: set[int] = set()

    def places(self, names: Sequence[str], spell: Callable[[str], str] | None) -> dict[int, int]:
        """By column, the position of its name. Names are alike if `spell` makes them equal."""
        places = {self._columns[n]: at for at, n in enumerate(names) if n in self._columns}
        if not self._spelt_otherwise.isdisjoint(places):
            self._spelt_otherwise -= places.keys()
            self._on_outdated()
        self._sent_as_named.update(places)
        alike = self._places_of_like_names(names, spell) if spell else {}
        self._spelt_otherwise.update(alike)
        places |= alike
        if len(self._seen) < MAX_CHANNELS:
            self._seen.update(dict.fromkeys((*names, *(self._channels[c] for c in places))))
        return places

    def misnamed(self, expected: Sequence[str]) -> str | None:
        absent = [name for name in expected if name not in self._seen]
        if not absent:
            return None
        others = f" (nor {', '.join(absent[1:6])})" if len(absent) > 1 else ""
        spare = [name for name in self._seen if name not in self._columns]
        return (
            f"its messages have no channel '{absent[0]}'{others}. "
            f"{suggest(absent[0], spare or self._seen)} Or map the sender's names to yours with "
            "'rename' in the config"
        )

    def _places_of_like_names(
        self, names: Sequence[str], spell: Callable[[str], str]
    ) -> dict[int, int]:
        wanted = [at for at in range(len(self._channels)) if at not in self._sent_as_named]
        spelt = [spell(name) for name in names] if wanted else []
        places = {name: at for at, name in enumerate(spelt)}
        counts = Counter(spelt)
        return {c: places[n] for c in wanted if counts[n := spell(self._channels[c])] == 1}
