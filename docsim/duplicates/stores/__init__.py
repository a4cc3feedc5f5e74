"""Row stores: what a run keeps of its rows, on this machine (`local`) or on Dask (`remote`)."""
