"""What every layer runs on.

Data travels as flat `arrays` and `edges`, and overflows to disk through `spill`. `grouping` and
`topk` are the shared algorithms, and `kernels` compiles hot loops. `resources` has the machine's
threads and memory, and `monitor` carries warnings and progress. `lazy` keeps a start short.
"""
