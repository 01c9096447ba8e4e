"""A reader for each format: a file, an array or a data frame in, batches of rows out.

pyarrow, SciPy and the other parsers are imported only when a file needs them, because a swarm
starts many processes.
"""
