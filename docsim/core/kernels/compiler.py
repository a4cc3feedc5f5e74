"""Turning a kernel into object code: Numba makes LLVM IR of it, and llvmlite machine code."""

import json
from collections import namedtuple
from collections.abc import Callable, Iterator
from functools import cache, reduce, wraps
from itertools import count
from types import FunctionType
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from docsim.core.kernels.jit import WORD_FORMATS, Instruction, Subroutine

# `shortcut` leans on Numba's internals. With any other release, compiling takes twice as long.
USES_SHORTCUT = ".".join(numba.__version__.split(".")[:2]) in {"0.67", "0.68"}
_WORDS = types.CPointer(types.int64)
_WORD_TYPES = {"b": types.boolean, "i": types.int64, "u": types.uint64, "f": types.float64}


def compile_kernel(
    kernel: Subroutine, arguments: str, name: str, machine: Any
) -> tuple[str, list[str], bytes]:
    """Return the format of the results, the symbols needed, and an object that defines `name`."""
    body, kinds, formats = _translated(kernel), _numba_type(json.loads(arguments)), {}

    @intrinsic  # type: ignore[untyped-decorator]
    def load(_typing: Any, words: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
            return _load(context, builder, kinds, _places(builder, values[0]))

        return kinds(words), generate

    @intrinsic  # type: ignore[untyped-decorator]
    def store(_typing: Any, words: Any, result: Any) -> Any:
        is_tuple = isinstance(result, types.BaseTuple)
        members = result.types if is_tuple else [result] * (result != types.none)
        letters = [np.dtype(str(types.unliteral(member))).kind for member in members]
        formats["results"] = "".join(WORD_FORMATS[letter] for letter in letters)

        def generate(context: Any, builder: Any, _signature: Any, values: Any) -> None:
            for index, place in zip(range(len(members)), _places(builder, values[0]), strict=False):
                value = builder.extract_value(values[1], index) if is_tuple else values[1]
                wide = _WORD_TYPES[letters[index]]
                pointer = builder.bitcast(place, context.get_data_type(wide).as_pointer())
                value = context.cast(builder, value, members[index], wide)
                context.pack_value(builder, wide, value, pointer)

        return types.none(words, result), generate

    def entry(words: Any, results: Any) -> bool:
        # Since no error gets out, LLVM drops the wrapper's calls to Python for reporting one.
        try:
            store(results, body(*load(words)))
        except:  # noqa: E722 (naming a class would need Python)
            return False
        return True

    compiled = numba.cfunc(types.uint8(_WORDS, _WORDS), **_options())(entry)
    module = binding.parse_assembly(compiled.inspect_llvm())
    for value in (*module.functions, *module.global_variables):
        if value.name == compiled.native_name:
            value.name = name
        elif not value.is_declaration:
            value.linkage = "internal"
    if USES_SHORTCUT:
        tuning = binding.create_pipeline_tuning_options(speed_level=3)
        passes = binding.create_pass_builder(machine, tuning)
        passes.getModulePassManager().run(module, passes)
    needs = [it.name for it in module.functions if it.is_declaration and it.name[:5] != "llvm."]
    return formats["results"], needs, machine.emit_object(module)


def _options() -> dict[str, Any]:
    # Counting references would make a call of a subroutine cost more than its work.
    options = {"error_model": "numpy", "_nrt": False}
    if USES_SHORTCUT:
        from docsim.core.kernels.shortcut import LeanCompiler

        return options | {"pipeline_class": LeanCompiler}
    return options


@cache
def _translated(step: Subroutine) -> Any:
    """Return Numba's form of a kernel, subroutine or instruction, and of those that it names."""
    if isinstance(step, Instruction):
        return _intrinsic(step.function, **step.options)
    source = step.function
    names = dict(source.__globals__)
    for name in source.__code__.co_names:
        if isinstance(used := names.get(name), Subroutine):
            names[name] = _translated(used)
    function = FunctionType(source.__code__, names, None, source.__defaults__)
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, **_options(), **step.options}
    dispatcher = numba.njit(**options)(function)
    if USES_SHORTCUT:
        from docsim.core.kernels.shortcut import ignore_literals

        ignore_literals(dispatcher)
    return dispatcher


def _numba_type(kind: Any) -> Any:
    if not isinstance(kind, str):
        members = list(map(_numba_type, kind.values() if isinstance(kind, dict) else kind))
        return types.BaseTuple.from_types(members, _class(*kind) if type(kind) is dict else None)
    name, *array = kind.split()
    fields = [tuple(field.split(":")) for field in name.split(",")]
    scalar = numba.from_dtype(np.dtype(fields if ":" in name else name, align=True))
    if not array:
        return scalar
    (dimensions, layout), *marks = array
    is_aligned = "unaligned" not in marks
    return types.Array(scalar, int(dimensions), layout, "readonly" in marks, aligned=is_aligned)


@cache
def _class(*fields: str) -> Any:
    return namedtuple("Fields", fields)


def _places(builder: Any, words: Any) -> Iterator[Any]:
    return (builder.gep(words, [ir.IntType(64)(index)]) for index in count())


def _load(context: Any, builder: Any, kind: Any, places: Iterator[Any]) -> Any:
    """Build a value of a Numba type from the next words."""
    if isinstance(kind, types.BaseTuple):
        members = [_load(context, builder, member, places) for member in kind]
        return context.make_tuple(builder, kind, members)
    if not isinstance(kind, types.Array):
        wide = _WORD_TYPES[np.dtype(str(kind)).kind]
        pointer = builder.bitcast(next(places), context.get_data_type(wide).as_pointer())
        return context.cast(builder, context.unpack_value(builder, wide, pointer), wide, kind)
    array = context.make_array(kind)(context, builder)
    array.data = builder.inttoptr(builder.load(next(places)), array.data.type)
    shape, strides = ([builder.load(next(places)) for _ in range(kind.ndim)] for _ in range(2))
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
        results = [getattr(numba, name, lanes) for name in given] or [numba.none]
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

    return intrinsic(prefer_literal="constant" in taken)(define)
