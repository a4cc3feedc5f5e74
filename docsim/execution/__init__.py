"""Running a command: its inputs, outputs and clock, its memory budget, and its threads or Dask."""
