"""A kernel's table, read by name."""

from collections.abc import Iterator, Mapping

from rigwatch.samples import Floats


class Columns(Mapping[str, Floats]):
    """Most live rows' statistics are never looked at, so each is cut out only when asked for."""

    __slots__ = ("_places", "_table")

    def __init__(self, places: Mapping[str, int], table: Floats) -> None:
        self._places, self._table = places, table

    def __getitem__(self, name: str) -> Floats:
        return self._table[:, self._places[name]]

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)


def last_values(columns: Mapping[str, Floats]) -> dict[str, float]:
    if type(columns) is Columns:
        row = columns._table[-1].tolist()
        return {name: row[place] for name, place in columns._places.items()}
    return {name: column.item(-1) for name, column in columns.items()}
