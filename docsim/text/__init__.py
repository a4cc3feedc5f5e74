"""From raw text to tokens, shingles and their hashes. Every feature uses this one tokeniser."""

RULES_VERSION = 2
"""The version of the text rules, which stored files record.

Raise it when any text would get other tokens or hashes.
"""
