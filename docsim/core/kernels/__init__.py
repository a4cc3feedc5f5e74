"""Hot loops as machine code: the decorators in `jit`, their compiler and cache, and SIMD steps."""
