"""Statistics of a fit, from sums alone: what the data determine, and how precisely."""
