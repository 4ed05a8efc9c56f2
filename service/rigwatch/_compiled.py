"""Marks the plain loops that numba compiles. It is imported only when one is first needed.

A `loop` may be called from other loops. A `kernel` is a loop that Python calls, through its `run`.
It is compiled once, for the types that its annotations give, so no sample can cause a compilation.
Loops check no index: their callers check shapes, with `shaped` and `as_rows`.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, ClassVar, Generic, ParamSpec, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from rigwatch.samples import Bools, Floats, Ints

# Contiguous arrays of so many dimensions. A number that a loop changes is an array of one.
Vector: TypeAlias = Annotated[Floats, 1]
Matrix: TypeAlias = Annotated[Floats, 2]
Matrices: TypeAlias = Annotated[Floats, 3]
Floats4: TypeAlias = Annotated[Floats, 4]
Counts: TypeAlias = Annotated[Ints, 1]
Flags: TypeAlias = Annotated[Bools, 1]
FlagMatrix: TypeAlias = Annotated[Bools, 2]

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_State = TypeVar("_State")
_Function = TypeVar("_Function", bound=Callable[..., Any])

LOOPS: dict[Callable[..., Any], dict[str, Any]] = {}  # each with its options for numba


def loop(function: _Function) -> _Function:
    """It can make no array, and so is spared counting references to those that it is given."""
    LOOPS[function] = {"_nrt": False}
    return function


def allocating_loop(function: _Function) -> _Function:
    LOOPS[function] = {"_nrt": True}
    return function


def summing_loop(function: _Function) -> _Function:
    """It may add in any order, which lets the processor add several numbers at once."""
    LOOPS[function] = {"_nrt": False, "fastmath": {"reassoc", "contract"}}
    return function


class Kernel(Generic[_Arguments, _Result]):
    # Where else to keep compiled code, for an account whose own cache cannot be written
    spare_folders: ClassVar[list[Path]] = []

    def __init__(self, function: Callable[_Arguments, _Result]) -> None:
        self.function = function if function in LOOPS else loop(function)

    @cached_property
    def run(self) -> Callable[_Arguments, _Result]:
        from rigwatch._kernel_cache import compiled

        return compiled(self.function, self.spare_folders)


kernel = Kernel


def shaped(values: ArrayLike, *shape: int) -> Floats:
    """Return a contiguous copy, or raise ValueError."""
    return np.array(values, np.float64, order="C").reshape(shape)


def counts(values: ArrayLike) -> Ints:
    return np.array(values, np.intp, ndmin=1)


def as_rows(values: ArrayLike, width: int) -> Floats:
    rows = np.ascontiguousarray(values, np.float64)
    if rows.ndim != 2 or rows.shape[1] != width:
        raise ValueError(f"expected rows of {width} channels, and got the shape {rows.shape}")
    return rows


def as_flags(flags: ArrayLike, rows: Floats) -> Bools:
    each = np.ascontiguousarray(flags, bool)
    if each.shape != rows.shape[:1]:
        raise ValueError(f"expected {len(rows)} flags, and got the shape {each.shape}")
    return each


def copied(state: _State, shared: Sequence[object]) -> _State:
    """A kernel's named tuple with arrays of its own, apart from those that are `shared`."""
    given: Any = state
    if id(state) in map(id, shared) or not isinstance(state, tuple | np.ndarray):
        return state
    twin: _State = (
        given._make([copied(part, shared) for part in given])
        if isinstance(state, tuple)
        else given.copy()
    )
    return twin
