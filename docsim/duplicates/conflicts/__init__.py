"""`conflicts="check"`: two records do not match if a field that both have says something else.

`values` says when two values agree, and `records` when two records do. `linking` clusters a job's
records under that rule, and `check` is the stage of the pipeline that runs it.
"""
