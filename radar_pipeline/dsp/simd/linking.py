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
    """Keeps its code as it was written, for the outermost kernel to link."""

    _final_module: Any
    _shared_module: Any

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        """The execution engine gets only the variables that numba then sets."""
        self._own_module = self._final_module
        names = [each.name for each in self._own_module.global_variables if "NumbaEnv" in each.name]
        self._final_module = binding.parse_assembly("".join(f'@"{name}" = common global i64 0\n' for name in names))
        self._finalize_final_module()

    def _get_module_for_linking(self) -> Any:
        """With every function that it reaches, each linked once."""
        if self._shared_module is None:
            reached = list(self._reached({}))
            whole = self._own_module.clone()
            for library in reached:
                if isinstance(library, _LinkedOnly):
                    whole.link_in(library._own_module, preserve=True)
            for library in reached:  # these come last, since the linker takes from them only what is called by then
                if not isinstance(library, _LinkedOnly):
                    whole.link_in(library._get_module_for_linking(), preserve=True)
            for function in whole.functions:
                if not function.is_declaration and function.linkage == binding.Linkage.external:
                    function.linkage = "linkonce_odr"
            self._shared_module = whole
        return self._shared_module

    def _reached(self, found: dict[Any, None]) -> dict[Any, None]:
        for library in self._linking_libraries:
            if library not in found:
                found[library] = None
                if isinstance(library, _LinkedOnly):
                    library._reached(found)
        return found


class _Outermost(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_final_module(self) -> None:
        """numba optimises twice, the first time to prune reference counts, of which kernels have none."""
        made = self._codegen._module_pass_manager()
        passes, *builder = made if isinstance(made, tuple) else (made,)  # numba 0.61 has no builder
        passes.run(self._final_module, *builder)


@contextlib.contextmanager
def linked_once(outermost: str, inner: Collection[str]) -> Iterator[None]:
    """While this holds, the functions with the `inner` qualified names get no machine code of their own."""
    codegen, kinds = cpu_target.target_context.codegen(), dict.fromkeys(inner, _LinkedOnly) | {outermost: _Outermost}
    with global_compiler_lock:
        codegen.create_library = lambda name: kinds.get(name, JITCodeLibrary)(codegen, name)
        try:
            yield
        finally:
            del codegen.create_library
