"""The stages of duplicate search as Dask work. Dask schedules, shuffles and retries."""
