"""The paper's method: minimising the sum of the peers' objectives, in few bits.

It may use `network` and `core`, and knows nothing of tables or families. Start at `loop.py`, which
is Algorithm 1, and call it through `minimise.py`.
"""
