"""A shortcut through Numba's internals, which takes about a third off a first run.

Numba optimises each function three times, turns it into machine code, and does it all again inside
every caller. Here all stays plain LLVM IR, for `compiler` to optimise once. Other code that uses
Numba in the same process is not affected.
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
        state.library = _PlainLibrary(state.targetctx.codegen(), state.func_id.func_qualname)
        pipeline = DefaultPassBuilder.define_nopython_pipeline(state)
        pipeline.passes = [step for step in pipeline.passes if step[0] not in _UNUSED_PASSES]
        pipeline.finalize()
        return [pipeline]


def ignore_literals(dispatcher: Any) -> None:
    """Keep Numba from compiling a function again for each constant that a variable starts as."""
    resolve = dispatcher.get_call_template
    dispatcher.get_call_template = lambda kinds, keywords: resolve(
        tuple(map(types.unliteral, kinds)), keywords
    )


class _PlainLibrary(JITCodeLibrary):  # type: ignore[misc]
    """LLVM IR that Numba links, but neither optimises nor turns into machine code."""

    codegen = SimpleNamespace(set_env=lambda *_: None)

    def add_linking_library(self, library: Any) -> None:
        if library.name != "nrt":  # Numba's reference counting
            super().add_linking_library(library)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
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
