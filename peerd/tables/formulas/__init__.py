"""R's formulas. No formula library is used, since those run their input as Python.

`syntax` turns a text into variables and terms. Each site computes the variables from its own rows.
Once levels and knots are pooled, an `Expansion` makes the model's columns of them.
"""
