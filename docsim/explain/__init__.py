"""The reasons behind a match, the choice of a threshold, and the facts of a corpus."""
