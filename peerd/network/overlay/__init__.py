"""Links from every site to every other and to the analysts, sealed end to end, over any graph.

Whoever lies between two of them only forwards. Start at `sealed_links.py`.
"""
