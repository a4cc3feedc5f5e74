"""Cutting repeated passages out of documents.

`repeats` hashes windows of words, lines or paragraphs, and finds the windows that occur again.
`cuts` turns them into ranges of characters, and `stages` runs both on threads or on Dask.
"""
