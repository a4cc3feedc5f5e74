"""Nearest-neighbour prediction: votes, the choice of settings, estimators and evaluation."""
