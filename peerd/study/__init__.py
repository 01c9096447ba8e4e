"""Analyses, and the guards that a site puts on them.

It may use `models` and below, and knows nothing of sockets or disks. Start at `fit.py`.
"""
