import importlib
import pkgutil
from typing import NamedTuple

import numba
from numba.core.dispatcher import Dispatcher

import docsim
from docsim.core.kernels import intrinsics
from docsim.core.kernels.cache import cache_key
from docsim.text import hashes


def test_a_cache_key_follows_intrinsics_into_their_helpers_and_constants(monkeypatch):
    keys = [cache_key(hashes._hash_words)]
    monkeypatch.setattr(intrinsics, "BLOCK_BYTES", 32)
    keys.append(cache_key(hashes._hash_words))
    monkeypatch.setattr(intrinsics.pointer_into, "__code__", intrinsics.broadcast.__code__)
    keys.append(cache_key(hashes._hash_words))
    assert len(set(keys)) == 3


def test_the_order_of_a_named_tuples_fields_counts():
    orders = [NamedTuple("Pair", [(name, int) for name in names]) for names in ("ab", "ba")]
    assert len({cache_key(numba.typeof(order(1, 2))) for order in orders}) == 2


def test_no_kernel_has_what_a_cache_key_leaves_out_or_what_differs_between_processes():
    modules = [found.name for found in pkgutil.walk_packages(docsim.__path__, "docsim.")]
    values = [value for name in modules for value in vars(importlib.import_module(name)).values()]
    kernels = [value for value in values if isinstance(value, Dispatcher)]
    assert kernels
    for kernel in kernels:
        assert kernel.py_func.__closure__ is None
        assert " at 0x" not in cache_key(kernel)
