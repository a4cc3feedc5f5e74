"""Exploring a corpus: its neighbour graph, its topics and its map."""
