"""Whether kernels take the shortcuts through numba's compiler, which save time in compiling and change no result.

`passes.py` and `linking.py` replace private parts of numba. They are imported only here, and only under a numba that
they have been tested with.
"""

import contextlib
import os
from collections.abc import Collection
from typing import Any

import numba

STOCK_SWITCH = "RADAR_PIPELINE_STOCK_NUMBA"
OLDEST_KNOWN, NEWEST_KNOWN = (0, 61), (0, 68)


def apply_to(version: tuple[int, int], switch: str) -> bool:
    """Return whether the shortcuts are taken under this numba, with this value of the environment's switch."""
    return OLDEST_KNOWN <= version <= NEWEST_KNOWN and switch in ("", "0")


ARE_TAKEN = apply_to(numba.version_info.short, os.environ.get(STOCK_SWITCH, ""))


def options() -> dict[str, Any]:
    """Return what to add to numba's options, for a kernel that allocates nothing."""
    if not ARE_TAKEN:
        return {}
    from radar_pipeline.dsp.simd.passes import KernelCompiler

    return {"pipeline_class": KernelCompiler}


def linking(outermost: str, inner: Collection[str]) -> contextlib.AbstractContextManager[None]:
    """Return the context in which to compile the function `outermost`, which calls those named in `inner`."""
    if not ARE_TAKEN:
        return contextlib.nullcontext()
    from radar_pipeline.dsp.simd.linking import linked_once

    return linked_once(outermost, inner)


def enable_caching(dispatcher: Any) -> None:
    """Give a function of numba's its cache on disk."""
    if not ARE_TAKEN:
        dispatcher.enable_caching()
        return
    from radar_pipeline.dsp.simd.linking import QuickCache

    dispatcher._cache = QuickCache(dispatcher.py_func)
