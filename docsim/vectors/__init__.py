"""Texts as vectors: word counts, word vectors, and the representations made from them."""
