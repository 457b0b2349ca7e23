"""numba's front end, less the work that kernels do not need.

A kernel has no closures, `with` blocks or array expressions, and most have no reference counts. numba would look for
all of them in every function, and analyse the function again after each look.
"""

from typing import Any

from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import PassManager

_signatures: dict[Any, Any] = {}
_NEEDED = {
    *("translate_bytecode", "fixup_args", "ir_processing", "dead_branch_prune", "generic_rewrites", "reconstruct_ssa"),
    *("nopython_type_inference", "strip_phis", "native_lowering", "nopython_backend"),
}


class _Remembering:
    """numba's typing context, which here resolves each call only once, and not in every round of every function."""

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        call = function, tuple(arguments), tuple(dict(keywords).items())
        if _signatures.get(call) is None:
            _signatures[call] = self._context.resolve_function_type(function, arguments, keywords)
        return _signatures[call]


class KernelCompiler(CompilerBase):  # type: ignore[misc]
    """The `pipeline_class` of a kernel that allocates nothing."""

    def define_pipelines(self) -> list[Any]:
        manager = PassManager("kernel")
        for step, description in DefaultPassBuilder.define_nopython_pipeline(self.state).passes:
            if step.name() in _NEEDED:
                manager.add_pass(step, description)
        self.state.type_annotation, self.state.typingctx = None, _Remembering(self.state.typingctx)
        manager.finalize()
        return [manager]
