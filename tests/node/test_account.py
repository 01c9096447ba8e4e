import tracemalloc

from peerd.node.checkpoint import Account


def test_adding_up_accounts_leaves_no_memory_behind():
    total, one = Account(), Account(1, 2, 0.5)
    tracemalloc.start()
    try:
        for _ in range(1000):
            total += one
        kept = tracemalloc.take_snapshot().filter_traces(
            [tracemalloc.Filter(True, "*checkpoint.py")]
        )
    finally:
        tracemalloc.stop()
    assert total == Account(1000, 2000, 500.0) and len(kept.traces) < 200
