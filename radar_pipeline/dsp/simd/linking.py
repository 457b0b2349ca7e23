"""Has LLVM optimise the kernels, and generate their machine code, only once, and loads that quickly.

numba does both for every function, each time with all that it calls linked in. Only the outermost kernel is ever run
from Python, so for the others that work is wasted, and it is most of the time that compiling takes.
"""

import contextlib
from collections.abc import Collection, Iterator
from typing import Any

from llvmlite import binding
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys


class _Library(JITCodeLibrary):  # type: ignore[misc]
    _final_module: Any
    _linking_libraries: list[Any]

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _reached(self, found: dict[Any, None]) -> dict[Any, None]:
        for library in self._linking_libraries:
            if library not in found:
                found[library] = None
                if isinstance(library, _LinkedOnly):
                    library._reached(found)
        return found

    def _link_into(self, whole: Any, exported: Collection[str]) -> None:
        """Add every function that it reaches, each once."""
        reached = list(self._reached({}))
        for library in reached:
            if isinstance(library, _LinkedOnly):
                whole.link_in(library._own_module, preserve=True)
        for library in reached:  # these come last, since the linker takes from them only what is called by then
            if not isinstance(library, _LinkedOnly):
                whole.link_in(library._get_module_for_linking(), preserve=True)
        for function in whole.functions:
            is_external = not function.is_declaration and function.linkage == binding.Linkage.external
            if is_external and function.name not in exported:
                function.linkage = "linkonce_odr"


class _LinkedOnly(_Library):
    """Keeps its code as it was written, for the outermost kernel to link."""

    _shared_module: Any

    def finalize(self) -> None:
        """The execution engine gets only the variables that numba then sets."""
        self._own_module = self._final_module
        names = [each.name for each in self._own_module.global_variables if "NumbaEnv" in each.name]
        self._final_module = binding.parse_assembly("".join(f'@"{name}" = common global i64 0\n' for name in names))
        self._finalize_final_module()

    def _get_module_for_linking(self) -> Any:
        """For a caller that numba compiles in its own way."""
        if self._shared_module is None:
            self._shared_module = self._own_module.clone()
            self._link_into(self._shared_module, exported=())
        return self._shared_module


class _Outermost(_Library):
    def serialize_using_object_code(self) -> tuple[str, str, tuple[bytes, bytes]]:
        """numba also caches the LLVM code, for others to link, and parses it at each load. The names will do."""
        names = (each.name for each in self._final_module.functions if not each.is_declaration)
        outline = binding.parse_assembly("".join(f'define void @"{name}"() {{ ret void }}\n' for name in names))
        return self.name, "object", (self._get_compiled_object(), outline.as_bitcode())

    def finalize(self) -> None:
        whole = self._final_module
        self._link_into(whole, {each.name for each in whole.functions if not each.is_declaration})
        self._optimize_final_module()
        self._finalize_final_module()

    def _optimize_final_module(self) -> None:
        """Loops are neither vectorised nor unrolled: the hot ones are on vectors, and the rest are short."""
        tuning = binding.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_unrolling = tuning.loop_interleaving = False
        tuning.slp_vectorization = tuning.loop_vectorization = False
        builder = binding.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class QuickCache(FunctionCache):  # type: ignore[misc]
    def load_overload(self, signature: Any, context: Any) -> Any:
        """numba would first import all that it can compile, which takes a fifth of a command's start."""
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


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
