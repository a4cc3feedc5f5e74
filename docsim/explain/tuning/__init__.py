"""`tune`: choosing the settings of `dedupe`.

`levels` counts the removals at each threshold. Given true clusters, `known_clusters` instead finds
the best settings of a `grid`.
"""
