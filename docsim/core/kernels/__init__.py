"""Compiling hot loops with Numba: the decorators in `jit`, their cache, and SIMD intrinsics."""
