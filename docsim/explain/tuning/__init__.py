"""`tune`. Without known clusters it counts `levels`; with them it searches a `grid`."""
