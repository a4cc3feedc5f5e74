"""What compiled code is made with: Numba's decorators, their cache, and SIMD steps."""
