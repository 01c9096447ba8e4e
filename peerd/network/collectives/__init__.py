"""Exchanges among all peers, and the epochs that they happen in, over any links."""
