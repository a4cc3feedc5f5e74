from types import ModuleType

from docsim.core.kernels import intrinsics
from docsim.core.kernels.cache import source_key
from docsim.core.kernels.jit import Subroutine
from docsim.text import hashes
from docsim.wmd import costs
from tests.kernel_calls import all_kernels


def test_a_cache_key_follows_intrinsics_into_their_helpers_and_constants(monkeypatch):
    keys = [source_key(hashes._hash_words)]
    monkeypatch.setattr(intrinsics, "BLOCK_BYTES", 32)
    keys.append(source_key(hashes._hash_words))
    monkeypatch.setattr(intrinsics.pointer_into, "__code__", intrinsics.broadcast.__code__)
    keys.append(source_key(hashes._hash_words))
    assert len(set(keys)) == 3


def test_the_types_of_an_instruction_count(monkeypatch):
    before = source_key(costs.fill_table)
    monkeypatch.setitem(costs.lesser.__kernel_options__, "types", "lanes lanes -> lanes")
    assert source_key(costs.fill_table) != before


def test_no_kernel_has_what_a_cache_key_leaves_out_or_what_differs_between_processes():
    steps = all_kernels(Subroutine)
    assert steps
    for step in steps:
        function = step.function
        named = [function.__globals__.get(name) for name in function.__code__.co_names]
        modules = [it.__name__ for it in named if isinstance(it, ModuleType)]
        assert not [name for name in modules if name.startswith("docsim")], function
        assert function.__closure__ is None
        assert " at 0x" not in source_key(step)
