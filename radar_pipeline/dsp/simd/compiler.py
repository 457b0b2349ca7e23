"""Compiles the kernels, and says so while it does."""

import contextlib
import gc
import logging
import threading
import time
import types
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NoReturn, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

from radar_pipeline import dsp
from radar_pipeline.core import limits
from radar_pipeline.dsp.simd import shortcuts
from radar_pipeline.dsp.simd.caching import digest, through_cache

log = logging.getLogger(__name__)

Record = Any  # one element of a structured array, whose fields a kernel reads as attributes
F = TypeVar("F", bound=Callable[..., Any])

# Kernels allocate nothing, so they need no reference counts, which would cost an atomic operation for every array
# passed. Division by zero gives infinity or NaN, as in numpy.
OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True} | shortcuts.options()
_PROGRESS_S = 8.0

_lock = threading.Lock()
_inner_names: set[str] = set()
_entries: dict[Callable[..., Any], Any] = {}  # numba's dispatcher of each outermost kernel


def kernel(function: F) -> F:
    """Mark a function that other kernels may call."""
    _inner_names.add(function.__qualname__)
    return cast(F, register_jitable(**OPTIONS)(function))


def inline_kernel(function: F) -> F:
    """Mark a kernel that is called from a hot loop."""
    _inner_names.add(function.__qualname__)
    return cast(F, register_jitable(forceinline=True, **OPTIONS)(function))


def compiled(function: F, *example: Any) -> F:
    """`function` as machine code for the types of these arguments. It never compiles again.

    A later call raises TypeError if any argument has another type, or is an array of another dtype, rank or layout.
    """
    with _lock:
        if function not in _entries:
            signature = tuple(map(numba.typeof, example))
            dispatcher = _load_or_compile(function, signature)
            # numba's own `disable_compile` would convert instead, even a float to an integer.
            dispatcher.compile = partial(_refuse, function, signature)
            _entries[function] = dispatcher
        return cast(F, _entries[function])


def _refuse(function: Callable[..., Any], expected: tuple[Any, ...], given: tuple[Any, ...]) -> NoReturn:
    arguments = zip(function.__code__.co_varnames, expected, given, strict=False)
    wrong = [f"{name} is {kind}, and must be {wanted}" for name, wanted, kind in arguments if kind != wanted]
    raise TypeError(f"The kernel {function.__name__} was compiled for other types: {'; '.join(wrong)}.")


class _Announcer(event.Listener):  # type: ignore[misc]
    """Says that compiling has begun, and from time to time that it goes on. How long it will take is not known."""

    def __init__(self, mode: str) -> None:
        self._mode, self._depth, self._done = mode, 0, 0
        self._began = self._said = 0.0

    def on_start(self, _: Any) -> None:
        if not self._depth and not self._done:
            self._began = time.monotonic()
            self._say(f"Compiling the {self._mode} kernels for this processor. This happens only once.")
        self._depth += 1

    def on_end(self, _: Any) -> None:
        self._depth, self._done = self._depth - 1, self._done + 1
        elapsed_s = time.monotonic() - self._began
        if self._depth and time.monotonic() > self._said + _PROGRESS_S:
            self._say(f"Compiled {self._done} functions of the {self._mode} kernels in {elapsed_s:.0f} s so far.")
        elif not self._depth and elapsed_s > _PROGRESS_S:
            self._say(f"Compiled the {self._mode} kernels in {elapsed_s:.0f} s.")

    def _say(self, text: str) -> None:
        self._said = time.monotonic()
        log.warning(text, extra={"notice": True})  # a warning, so that it shows where logging has not been set up


def kernel_sources(function: Callable[..., Any]) -> list[Path]:
    """Every file whose code or constants can end up in an outermost kernel: those of its package, and the machinery."""
    package = Path(dsp.__file__).parents[2].joinpath(*function.__module__.split(".")[:2])
    return list({*package.rglob("*.py"), *Path(__file__).parent.glob("*.py"), Path(limits.__file__)})


def _load_or_compile(function: Callable[..., Any], signature: tuple[Any, ...]) -> Any:
    # numba notices a change only in the file of the outermost kernel, so the cached name carries a digest of them all.
    sources = digest(kernel_sources(function))[:12]
    mode = function.__module__.rpartition(".")[2]
    way = "_stock" * (not shortcuts.ARE_TAKEN) + "_checked" * bool(numba.config.BOUNDSCHECK)
    renamed = types.FunctionType(function.__code__, function.__globals__)
    renamed.__qualname__ = name = f"{mode}_{function.__name__}_{sources}{way}"
    announcing = event.install_listener("numba:compile", _Announcer(mode))
    with announcing, shortcuts.linking(name, _inner_names), _without_collecting():
        try:
            entry = through_cache(numba.njit(nogil=True, **OPTIONS)(renamed), signature)
        except (OSError, RuntimeError) as error:
            log.warning("The kernel cache cannot be used (%s). Set NUMBA_CACHE_DIR to a writable folder.", error)
            entry = numba.njit(nogil=True, **OPTIONS)(renamed)
            entry.compile(signature)
    return entry


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """numba makes millions of objects that stay alive, and searching them for garbage takes a seventh of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():  # this counts them as old, without a search
            gc.freeze()
            gc.unfreeze()
        if was_enabled:
            gc.enable()
