"""Lets a test call one kernel."""

import numba

from radar_pipeline.dsp.simd import compiler, shortcuts


def jit(function):
    """Compile it as the product does, but for the types of each call, and with no cache."""
    dispatcher = numba.njit(**compiler.OPTIONS)(function)

    def call(*arguments):
        with shortcuts.linking(function.__qualname__, compiler._inner_names):
            return dispatcher(*arguments)

    call.dispatcher = dispatcher
    return call
