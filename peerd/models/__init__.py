"""Regressions: their families, fitting, inference, and the saved model with its table.

It may use `tables`, `solver` and below, but no socket, and no disk but to save, load and apply a
`Model`. Start at `families/family.py`, and then `regression.py`.
"""
