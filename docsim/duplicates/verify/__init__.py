"""Verification: scoring a job's candidates exactly, with as few comparisons as possible.

A method builds one of the `blocks`, and `sweep` turns it into matches or links.
"""
