"""The searchable, saved collection of documents.

docs/reference/index-format.md describes it on disk.
"""
