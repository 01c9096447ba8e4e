"""A process's life: its settings, its folder, meeting the others, and resuming.

It may use `study` and below, but names no kind of model or analysis. Start at `peer.py`,
or for standing sites at `serving/`.
"""
