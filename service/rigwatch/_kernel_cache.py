"""Compiles a kernel, or loads it from an archive that an earlier process has left.

numba's own cache misses changes in other files, needs a folder that it can write, and runs damaged
code. So it only ever sees a private folder, which is filled from an archive that is up to date and
whole. If there is none, or anything goes wrong, the kernel is compiled anew.
"""

import hashlib
import logging
import os
import sys
import tempfile
import threading
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args, get_origin, get_type_hints

import numba
import numpy as np
from numba.extending import register_jitable
from platformdirs import user_cache_path

from rigwatch._compiled import LOOPS

log = logging.getLogger(__name__)

_Function = TypeVar("_Function", bound=Callable[..., Any])

_OPTIONS = {"error_model": "numpy"}  # a division by zero gives NaN or infinity, as in NumPy
_lock = threading.Lock()
_registered: set[Callable[..., Any]] = set()


def compiled(function: _Function, spare_folders: Sequence[Path]) -> _Function:
    """The result does not look at its arguments' types, which would take longer than a sample."""
    config: Any = numba.config
    if config.DISABLE_JIT:  # for a debugger, and for NumPy's checks of each index
        return function
    with _lock:
        for inner in LOOPS.keys() - _registered:
            register_jitable(**_OPTIONS, **LOOPS[inner])(inner)
            _registered.add(inner)
        hints = get_type_hints(function, include_extras=True)
        signature = tuple(_numba_type(hint) for name, hint in hints.items() if name != "return")
        versions = sys.version, numba.__version__, np.__version__, config.BOUNDSCHECK, _OPTIONS
        key = _digest(repr((versions, *_ingredients(function, set()))))
        # Each installation has its own archives, and replaces them when it is upgraded.
        name = f"{function.__name__}-{_digest(sys.prefix + function.__code__.co_filename)}.zip"
        folders = [user_cache_path("rigwatch") / "kernels", *spare_folders]
        archives = [folder / name for folder in folders]
        entry: _Function
        for files in filter(None, (_unpacked(archive, key) for archive in archives)):
            with suppress(Exception):
                entry = _through_folder(function, signature, files, archives, key)
                return entry
        _tell_of_wait()
        try:
            entry = _through_folder(function, signature, {}, archives, key)
        except OSError:  # there is no room even for a private folder
            entry = _jit(function, is_kept=False).compile(signature)
        return entry


@cache
def _tell_of_wait() -> None:
    log.warning("rigwatch is compiling itself for this computer, once. That takes half a minute.")


def _jit(function: Callable[..., Any], *, is_kept: bool) -> Any:
    jit: Any = numba.njit
    return jit(cache=is_kept, no_cfunc_wrapper=True, **_OPTIONS, **LOOPS[function])(function)


def _through_folder(
    function: Callable[..., Any],
    signature: tuple[Any, ...],
    files: dict[str, bytes],
    archives: Sequence[Path],
    key: str,
) -> Any:
    config: Any = numba.config
    with tempfile.TemporaryDirectory(prefix="rigwatch-") as private:
        for name, content in files.items():
            Path(private, name).parent.mkdir(exist_ok=True)
            Path(private, name).write_bytes(content)
        users_own, config.CACHE_DIR = config.CACHE_DIR, private
        try:
            dispatcher = _jit(function, is_kept=True)
        finally:
            config.CACHE_DIR = users_own
        entry = dispatcher.compile(signature)
        if dispatcher.stats.cache_misses:  # as on another kind of processor
            any(_pack(Path(private), archive, key) for archive in archives)
    return entry


def _unpacked(archive: Path, key: str) -> dict[str, bytes] | None:
    """Reading checks each file's checksum."""
    with suppress(Exception), zipfile.ZipFile(archive) as packed:
        if packed.comment == key.encode():
            return {name: packed.read(name) for name in packed.namelist()}
    return None


def _pack(folder: Path, archive: Path, key: str) -> bool:
    draft = archive.with_suffix(f".{os.getpid()}")
    try:
        archive.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with zipfile.ZipFile(draft, "w", strict_timestamps=False) as packed:
            packed.comment = key.encode()
            for path in folder.glob("*/*"):
                packed.write(path, path.relative_to(folder))
        draft.replace(archive)
    except OSError:
        with suppress(OSError):
            draft.unlink()
        return False
    return True


def _ingredients(function: Callable[..., Any], seen: set[object]) -> Iterator[object]:
    """All that its machine code depends on: its code, its types, and the globals that it uses."""
    code = function.__code__
    options = {key: sorted(v) if isinstance(v, set) else v for key, v in LOOPS[function].items()}
    yield code.co_name, code.co_code, code.co_consts, code.co_names, options
    yield from map(_layout, get_type_hints(function, include_extras=True).values())
    for name in code.co_names:
        used = function.__globals__.get(name)
        if isinstance(used, int | float):
            yield used
        elif callable(used) and used in LOOPS and used not in seen:
            seen.add(used)
            yield from _ingredients(used, seen)


def _layout(hint: Any) -> object:
    if not hasattr(hint, "_fields"):
        return repr(hint)
    return {name: _layout(part) for name, part in get_type_hints(hint, include_extras=True).items()}


def _numba_type(hint: Any) -> Any:
    types: Any = numba.types
    if get_origin(hint) is Annotated:
        array, dimensions = get_args(hint)
        (element,) = get_args(get_args(array)[-1])
        return types.Array(getattr(types, np.dtype(element).name), dimensions, "C")
    if hasattr(hint, "_fields"):
        parts = get_type_hints(hint, include_extras=True).values()
        return types.BaseTuple.from_types([_numba_type(part) for part in parts], hint)
    return {int: types.intp, float: types.float64, bool: types.boolean}[hint]


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]
