"""Clustering rows: the user's `constraints` and `decisions`, and `linkage` over scored pairs."""
