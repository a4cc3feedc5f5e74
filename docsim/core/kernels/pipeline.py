"""Numba's compiler, without the work that our kernels do not need.

Numba optimises each function three times, turns it into machine code, and does it all again inside
every caller. Here a subroutine stays LLVM IR, and a kernel is optimised once, with its subroutines.
Other code that uses Numba in the same process is not affected.
"""

import copy
from functools import cache
from importlib import import_module
from types import SimpleNamespace
from typing import Any

from numba.core import typed_passes, types, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.extending import models, register_model

# The passes for `with`, closures, `literal_unroll`, array expressions and `inspect_types`.
_UNUSED_PASSES = (
    untyped_passes.WithLifting,
    untyped_passes.InlineClosureLikes,
    untyped_passes.LiteralUnroll,
    untyped_passes.LiteralPropagationSubPipelinePass,
    typed_passes.NopythonRewrites,
    typed_passes.AnnotateTypes,
)


class LeanCompiler(CompilerBase):  # type: ignore[misc]
    """A Numba `pipeline_class` with fewer passes, for functions that count no references."""

    def __init__(self, *arguments: Any) -> None:
        _import_array_math()
        super().__init__(*arguments)

    def define_pipelines(self) -> list[Any]:
        state = self.state
        state.typingctx = state.targetctx.typing_context = _memoized_context(state.typingctx)
        library = _SubroutineLibrary if state.flags.no_cpython_wrapper else _KernelLibrary
        state.library = library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        pipeline = DefaultPassBuilder.define_nopython_pipeline(state)
        pipeline.passes = [step for step in pipeline.passes if step[0] not in _UNUSED_PASSES]
        pipeline.finalize()
        return [pipeline]


class _KernelLibrary(JITCodeLibrary):  # type: ignore[misc]
    """LLVM code that is optimised in one go, once all that it calls is linked in."""

    def add_ir_module(self, module: Any) -> None:
        if module.name == "wrapper":  # it only unpacks the arguments that Python passes
            for function in module.functions:
                if not function.is_declaration:
                    function.attributes.add("noinline")
                    function.attributes.add("optnone")
        super().add_ir_module(module)

    def add_linking_library(self, library: Any) -> None:
        if library.name != "nrt":  # Numba's reference counting
            super().add_linking_library(library)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        builder = self._codegen._pass_builder()
        builder.getModulePassManager().run(self._final_module, builder)


class _SubroutineLibrary(_KernelLibrary):
    """LLVM code that is only ever linked into kernels, and so never becomes machine code itself."""

    codegen = SimpleNamespace(set_env=lambda *_: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class _MemoizedFunction(types.Function):  # type: ignore[misc]
    """An operator that searches its many overloads once for each combination of types."""

    @cache  # noqa: B019 (the instances live on anyway)
    def _resolve(self, context: Any, arguments: Any, keywords: Any) -> Any:
        return super().get_call_type(context, arguments, dict(keywords))

    def get_call_type(self, context: Any, arguments: Any, keywords: Any) -> Any:
        return self._resolve(context, tuple(arguments), tuple(dict(keywords).items()))


register_model(_MemoizedFunction)(models.OpaqueModel)


@cache
def _memoized_context(context: Any) -> Any:
    """Return a copy of a typing context that memoizes Python's operators and built-ins."""
    memoized = cache(lambda kind: _MemoizedFunction(kind.templates))

    def look_up(value: Any) -> Any:
        kind = context._lookup_global(value)
        is_built_in = getattr(value, "__module__", None) in ("_operator", "builtins")
        return memoized(kind) if is_built_in and type(kind) is types.Function else kind

    twin = copy.copy(context)
    twin._lookup_global, twin.refresh = look_up, context.refresh
    return twin


@cache
def _import_array_math() -> None:
    """Import Numba's array functions without SciPy, which Numba loads only to see that it can."""
    linalg: Any = import_module("numba.np.linalg")
    ensure_blas, linalg.ensure_blas = linalg.ensure_blas, lambda: None
    try:
        import_module("numba.np.arraymath")
    finally:
        linalg.ensure_blas = ensure_blas
