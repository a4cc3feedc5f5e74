"""The searchable, saved collection of documents. docs/index-format.md describes it on disk."""
