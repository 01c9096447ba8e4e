from hypothesis import given
from hypothesis import strategies as st

from peerd.core import limits
from peerd.network.links import Channel
from peerd.network.membership.stream import Incoming, Outgoing

SIZES = [0, 1, limits.CHUNK_BYTES, limits.CHUNK_BYTES + 1, 3 * limits.CHUNK_BYTES]


@given(st.lists(st.sampled_from(SIZES), max_size=10), st.randoms())
def test_messages_arrive_once_and_in_order_however_the_chunks_do(sizes, random):
    messages = [bytes([number]) * size for number, size in enumerate(sizes)]
    outgoing, incoming = Outgoing(), Incoming()
    for message in messages:
        outgoing.push(message, Channel.CHEAP)
    pieces = list(outgoing.release()) * 2
    random.shuffle(pieces)
    verdicts = [incoming.accept(p.sequence, bytes(p.data), p.last) for p in pieces]
    assert list(incoming.messages) == messages
    assert verdicts.count("duplicate") == outgoing.sent
    assert incoming.missing(outgoing.sent + 1) == (outgoing.sent,)


def test_both_ends_hold_a_bounded_amount():
    outgoing, incoming = Outgoing(), Incoming()
    outgoing.push(bytes(limits.CHUNK_BYTES * (limits.WINDOW_CHUNKS + 9)), Channel.RELIABLE)
    assert len(list(outgoing.release())) == limits.WINDOW_CHUNKS
    outgoing.acknowledge(5)
    assert len(list(outgoing.release())) == 5
    assert incoming.accept(limits.WINDOW_CHUNKS, b"", True) == "ahead"
    verdicts = [incoming.accept(n, b"", True) for n in range(limits.MAX_MESSAGES_AHEAD + 1)]
    assert verdicts == [None] * limits.MAX_MESSAGES_AHEAD + ["ahead"]
