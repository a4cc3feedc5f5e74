"""`tune`. Without known clusters it counts `levels`; with them it finds the `best` of a `grid`."""
