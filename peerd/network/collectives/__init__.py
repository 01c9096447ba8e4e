"""Exchanges among all peers of an epoch: folds, and plain or masked sums."""
