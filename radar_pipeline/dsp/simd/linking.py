"""Has LLVM optimise the kernels, and generate their machine code, only once.

numba does both for every function, each time with all that it calls linked in. Only the outermost kernel is ever run
from Python, so for the others that work is wasted, and it is most of the time that compiling takes.
"""

import contextlib
from collections.abc import Collection, Iterator
from typing import Any

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target


class _LinkedOnly(JITCodeLibrary):  # type: ignore[misc]
    """Keeps its code for its callers to link. The execution engine gets only the variables that numba then sets."""

    _final_module: Any

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True
        self._get_module_for_linking()
        names = [each.name for each in self._final_module.global_variables if "NumbaEnv" in each.name]
        self._final_module = binding.parse_assembly("".join(f'@"{name}" = common global i64 0\n' for name in names))
        super()._finalize_final_module()


@contextlib.contextmanager
def linked_only(names: Collection[str]) -> Iterator[None]:
    """While this holds, the functions with these qualified names get no machine code of their own."""
    codegen = cpu_target.target_context.codegen()
    with global_compiler_lock:
        codegen.create_library = lambda name: (_LinkedOnly if name in names else JITCodeLibrary)(codegen, name)
        try:
            yield
        finally:
            del codegen.create_library
