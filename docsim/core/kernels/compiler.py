"""Turning a kernel into object code: Numba makes LLVM IR of it, and llvmlite machine code."""

import json
from collections import namedtuple
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial, reduce, wraps
from itertools import count, islice
from types import FunctionType
from typing import Any, cast

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from docsim.errors import UsageError

# `shortcut` leans on Numba's internals. With any other release, compiling is slower.
USES_SHORTCUT = ".".join(numba.__version__.split(".")[:2]) in {"0.67", "0.68"}
_OPTIONS: dict[str, Any] = {"error_model": "numpy"}
# Counting references would make a call of a subroutine cost more than its work. Numba documents
# the option that stops it under `register_jitable`, but a release without it must work too.
with suppress(AttributeError):
    if numba.core.cpu.CPUTargetOptions._nrt:
        _OPTIONS["_nrt"] = False
if USES_SHORTCUT:
    from docsim.core.kernels import shortcut

    _OPTIONS["pipeline_class"] = shortcut.LeanCompiler

_WORDS = types.CPointer(types.int64)
_WORD_TYPES = {"b": types.boolean, "i": types.int64, "u": types.uint64, "f": types.float64}
_named_tuple = cache(partial(namedtuple, "Fields"))


def compile_kernel(kernel: Any, arguments: str, name: str, machine: Any) -> bytes:
    """Return lines with `name`, the results' kinds and the symbols needed, and then the object."""
    if numba.config.DISABLE_JIT:
        raise UsageError("docsim cannot compile its kernels. Unset NUMBA_DISABLE_JIT.")
    body, kinds = numba.typeof(_translated(kernel)), _numba_type(json.loads(arguments))
    results: list[Any] = []

    @intrinsic  # type: ignore[untyped-decorator]
    def run(typing: Any, words: Any, out: Any) -> Any:
        signature = typing.resolve_function_type(body, tuple(kinds), {})
        returned = signature.return_type
        is_tuple = isinstance(returned, types.BaseTuple)
        results[:] = returned if is_tuple else [returned] * (returned != types.none)

        def generate(context: Any, builder: Any, _signature: Any, pointers: Any) -> None:
            given, room = (_places(builder, pointer) for pointer in pointers)
            values = [_load(context, builder, kind, given) for kind in kinds]
            value = context.get_function(body, signature)(builder, values)
            parts = cgutils.unpack_tuple(builder, value) if is_tuple else [value]
            for kind, part in zip(results, parts, strict=False):
                wide, pointer = _word(context, builder, kind, next(room))
                context.pack_value(builder, wide, context.cast(builder, part, kind, wide), pointer)

        return types.none(words, out), generate

    def entry(words: Any, out: Any) -> bool:
        # Since no error gets out, LLVM drops the wrapper's calls to Python for reporting one.
        try:
            run(words, out)
        except:  # noqa: E722 (naming a class would need Python)
            return False
        return True

    compiled = numba.cfunc(types.uint8(_WORDS, _WORDS), **_OPTIONS)(entry)
    module = binding.parse_assembly(compiled.inspect_llvm())
    if "_nrt" not in _OPTIONS:
        module.link_in(_idle_reference_counts())
    if USES_SHORTCUT:
        tuning = binding.create_pipeline_tuning_options(speed_level=3)
        passes = binding.create_pass_builder(machine, tuning)
        passes.getModulePassManager().run(module, passes)
    for value in (*module.functions, *module.global_variables):
        if value.name == compiled.native_name:
            value.name = name
        elif not value.is_declaration:
            value.linkage = "internal"
    needs = [it.name for it in module.functions if it.is_declaration and it.name[:5] != "llvm."]
    header = "\n".join([name, "".join(map(_letter, results)), " ".join(needs), ""])
    return header.encode() + bytes(machine.emit_object(module))


def _idle_reference_counts() -> Any:
    """Return a module in which counting references does nothing, as kernels own no memory."""
    module, kind = ir.Module(), ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
    for name in ("NRT_incref", "NRT_decref"):
        ir.IRBuilder(ir.Function(module, kind, name).append_basic_block()).ret_void()
    return binding.parse_assembly(str(module))


@cache
def _translated(step: Any) -> Any:
    """Return Numba's form of a kernel, subroutine or instruction, and of those that it names."""
    source, own = step.function, step.__kernel_options__
    if "types" in own:
        return _intrinsic(source, **own)
    names = dict(source.__globals__)
    for name in source.__code__.co_names:
        if hasattr(used := names.get(name), "__kernel_options__"):
            names[name] = _translated(used)
    function = FunctionType(source.__code__, names, None, source.__defaults__)
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, **_OPTIONS, **own}
    dispatcher = numba.njit(**options)(function)
    if USES_SHORTCUT:
        shortcut.ignore_literals(dispatcher)
    return dispatcher


def _numba_type(kind: Any) -> Any:
    if not isinstance(kind, str):
        members = list(map(_numba_type, kind.values() if isinstance(kind, dict) else kind))
        named = _named_tuple(tuple(kind)) if isinstance(kind, dict) else None
        return types.BaseTuple.from_types(members, named)
    name, *array = kind.split()
    fields = [tuple(field.split(":")) for field in name.split(",")]
    scalar = numba.from_dtype(np.dtype(fields if ":" in name else name, align=True))
    if not array:
        return scalar
    return types.Array(scalar, int(array[0][:-1]), array[0][-1], readonly="readonly" in array)


def _places(builder: Any, words: Any) -> Iterator[Any]:
    return (builder.gep(words, [ir.IntType(64)(index)]) for index in count())


def _letter(scalar: Any) -> str:
    return np.dtype(str(types.unliteral(scalar))).kind


def _word(context: Any, builder: Any, scalar: Any, place: Any) -> tuple[Any, Any]:
    """Return the type that a scalar has as a word, and a pointer of that type to `place`."""
    wide = _WORD_TYPES[_letter(scalar)]
    return wide, builder.bitcast(place, context.get_data_type(wide).as_pointer())


def _load(context: Any, builder: Any, kind: Any, places: Iterator[Any]) -> Any:
    """Build a value of a Numba type from the next words."""
    if isinstance(kind, types.BaseTuple):
        members = [_load(context, builder, member, places) for member in kind]
        return context.make_tuple(builder, kind, members)
    if not isinstance(kind, types.Array):
        wide, pointer = _word(context, builder, kind, next(places))
        return context.cast(builder, context.unpack_value(builder, wide, pointer), wide, kind)
    array = context.make_array(kind)(context, builder)

    def pointed_to(place: Any) -> Iterator[Any]:
        return _places(builder, builder.inttoptr(builder.load(place), place.type))

    data, _, *lists = islice(pointed_to(next(places)), 4)
    array.data = builder.inttoptr(builder.load(data), array.data.type)
    shape, strides = (list(map(builder.load, islice(pointed_to(it), kind.ndim))) for it in lists)
    array.shape, array.strides = (cgutils.pack_array(builder, it) for it in (shape, strides))
    array.nitems = reduce(builder.mul, shape)
    array.itemsize = ir.IntType(64)(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
    return array._getvalue()  # as Numba's guide to extensions does


class Lanes(types.Type):  # type: ignore[misc]
    """The Numba type of a SIMD vector of `width` float32."""

    def __init__(self, width: int) -> None:
        self.width, self.vector = width, ir.VectorType(ir.FloatType(), width)
        super().__init__(f"Lanes({width})")


register_model(Lanes)(lambda manager, lanes: models.PrimitiveModel(manager, lanes, lanes.vector))


def _intrinsic(build: Callable[..., Any], types: str, width: int) -> Any:
    """Make a Numba intrinsic of an instruction."""
    taken, given = (side.split() for side in types.split("->"))

    @wraps(build)  # Numba reads the parameters, and takes the builder for its typing context
    def define(_typing: Any, *found: Any) -> Any:
        kinds = [getattr(numba, name, kind) for name, kind in zip(taken, found, strict=True)]
        widths = [getattr(kind, "width", getattr(kind, "literal_value", 0)) for kind in kinds]
        lanes = Lanes(width or max(widths))
        results: list[Any] = [getattr(numba, name, lanes) for name in given] or [numba.none]
        result = results[0] if len(results) == 1 else numba.types.Tuple(results)

        def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
            def argument(name: str, kind: Any, value: Any) -> Any:
                if name == "array":
                    return context.make_array(kind)(context, builder, value)
                if name == "integers":
                    return builder.bitcast(value, ir.VectorType(ir.IntType(32), kind.width))
                return kind.literal_value if name == "constant" else value

            built = build(builder, *map(argument, taken, kinds, values))
            if len(results) > 1:
                return context.make_tuple(builder, result, built)
            return builder.bitcast(built, lanes.vector) if given == ["integers"] else built

        return result(*kinds), generate

    return cast(Any, intrinsic(prefer_literal="constant" in taken))(define)
