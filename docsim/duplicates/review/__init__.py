"""Asking a user about the pairs whose answers teach the learned model most."""
