"""What every layer runs on.

Compiled code is made with `kernels`. Data travels as `arrays` and `rows`, is ordered by `sorting`,
and leaves through `frames`. `threads` and `memory` are the machine's resources, `monitor` carries
warnings and progress, `checks` refuses bad options, and `lazy` keeps imports quick.
"""
