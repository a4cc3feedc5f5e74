"""From raw text to tokens, shingles and their hashes. Every feature uses this one tokeniser."""

RULES_VERSION = 2
"""The version of the text rules in stored files. Raise it when any tokens or hashes change."""
