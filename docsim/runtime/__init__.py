"""What every layer runs on: compilation, threads, progress and array types."""
