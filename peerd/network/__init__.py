"""Exact and quantized sums among peers, plain or masked, over links that may fail.

It may use only `core`, and knows nothing of objectives, tables or peers.toml. Start at
`collectives/group.py`, which is what a caller gets, and then `membership/network.py`.
"""
