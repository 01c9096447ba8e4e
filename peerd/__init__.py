"""Fit one model across machines, with no coordinator."""
