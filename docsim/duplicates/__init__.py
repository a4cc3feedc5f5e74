"""Duplicate clusters and similar pairs.

Under LSH, two documents *match* when they share a band key, their sketches are close, and their
exact similarity reaches the threshold. No shortcut here loses a match, so the answer cannot depend
on how the work is split.

Start with `pipeline`, which shows the stages in order, and `protocols`, which names their parts. A
method in `methods` finds and scores pairs, and a row store in `stores` holds the texts. Around the
pipeline stand `safety` (the checks of removals), `reporting` and `review`.
"""
