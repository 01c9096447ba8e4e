"""Turning a peer's data into an objective, and the solution into a model."""
