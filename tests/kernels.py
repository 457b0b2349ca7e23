"""Lets a test call one kernel."""

import numba

from radar_pipeline.dsp.simd import compiler
from radar_pipeline.dsp.simd.linking import linked_once


def jit(function):
    """Compile it as the product does, but for the types of each call, and with no cache."""
    dispatcher = numba.njit(**compiler.OPTIONS)(function)

    def call(*arguments):
        with linked_once(function.__qualname__, compiler._inner_names):
            return dispatcher(*arguments)

    call.dispatcher = dispatcher
    return call
