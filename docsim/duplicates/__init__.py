"""Duplicate clusters and similar pairs.

Two documents *match* when they share a band key, their sketches are close, and their exact
similarity reaches the threshold. Every shortcut here loses no match, so the answer cannot depend
on how the work is split. A `run` opens the inputs and has `jaccard` or `cosine` hash them. Then
`stages` strings the steps together:

1. `copies`: identical documents collapse into one.
2. `groups`: bands and sketches part the rest into groups, such that no match crosses two.
3. `jobs`: groups are packed into independent pieces of work.
4. `matches`, `linkage`: each job verifies its candidates and links its documents.
"""
