"""SQL's expressions, row by row. They come from another party, so nothing here runs them as code.

`tokens` splits a text, `parsing` turns it into a flat list of steps, `kinds` checks those against
the columns' types, and `evaluation` works them off with NumPy.
"""
