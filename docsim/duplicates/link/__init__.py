"""Linking two tables: choosing each left row's partner, and joining the two rows."""
