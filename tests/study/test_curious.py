"""What a peer that follows the protocol can make of all that it receives."""

import contextlib
import inspect
from collections import defaultdict, deque
from typing import NamedTuple
from unittest.mock import patch

import msgspec
import numpy as np
import pytest

from peerd.models.families.logistic import to_classes
from peerd.network.codecs.fixed_point import add_digits, digits_size, from_digits
from peerd.network.collectives.group import Group
from peerd.network.collectives.masks import Masks
from peerd.network.collectives.notes import MaskedParcel, Notes
from peerd.node.checkpoint import Origin
from peerd.node.meeting import Hello
from peerd.solver.shape import Shape
from peerd.study import table_source as table
from peerd.study.introduction import Introduction
from peerd.tables import Description
from peerd.tables.pooled_labels import Labels
from tests.simulator.audit import watching_masks
from tests.simulator.swarm import Swarm

STAR, WIDTH = {"topology": "star"}, 12


class Sent(NamedTuple):
    sender: int
    receiver: int
    callers: list
    data: bytes


@contextlib.contextmanager
def listening():
    messages, send = [], Group.send

    def record(self, peer, message, *channel):
        frame, callers = inspect.currentframe(), []
        while frame := frame.f_back:
            callers.append(frame.f_code.co_qualname)
        messages.append(Sent(self.me, peer, callers, bytes(message)))
        send(self, peer, message, *channel)

    with patch.object(Group, "send", record):
        yield messages


def sites(seed=0, count=3, rows=40):
    rng = np.random.default_rng(seed)
    return [(rng.normal(size=(rows, WIDTH)), np.arange(rows) % 3) for _ in range(count)]


def guess_planted_row(seed, hub, masked, colluders=()):
    """The last site has one row of class 1 and none of class 2, so two of its first gradient's
    rows differ by just that row. Peer 1 hears it, and takes off whatever masks it can."""
    shards = [None] * (hub == "relay") + sites(seed)
    victim, (X, y) = len(shards), shards[-1]
    y[:] = np.arange(len(y)) == 0
    swarm = Swarm(shards, {}, {"max_iterations": 0}, STAR, {"masked": masked}, True, seed=seed)
    with listening() as messages, watching_masks() as masks:
        swarm.run()
    first = next(m.data for m in messages if m.sender == victim and "Newton.exchange" in m.callers)
    size = 2 * (WIDTH + 1)
    gradient = np.frombuffer(first, "<f8", size, 8 + 8 * 10)
    if masked:
        head = digits_size((3, 10))  # of five sums, two errors, two sizes and a flag
        add_digits(words := np.zeros((2, size), np.uint64), memoryview(first)[head:])
        for peer in (1, *colluders):
            for mask in [m for m in masks.get((peer, victim), []) if len(m) == words.nbytes][:1]:
                words += np.frombuffer(mask, "<u8").reshape(2, -1) & np.uint64(
                    [[2**64 - 1], [2**52 - 1]]
                )
        gradient = from_digits(words, 25)
    by_class = to_classes(gradient.reshape(2, -1))
    pooled = np.vstack([shard[0] for shard in shards if shard])  # whose moments all peers know
    return (by_class[2] - by_class[1])[:-1] * pooled.std(axis=0), X[0] - pooled.mean(axis=0)


def likeness(hub, masked, colluders=(), seeds=30):
    pairs = [guess_planted_row(seed, hub, masked, colluders) for seed in range(seeds)]
    return np.mean([a @ b / np.linalg.norm(a) / np.linalg.norm(b) for a, b in pairs])


@pytest.mark.parametrize("hub", ["neighbour", "relay"])
def test_a_planted_row_is_read_without_masks_and_not_with_them(hub):
    assert likeness(hub, False, seeds=3) == pytest.approx(1, abs=1e-12)
    assert abs(likeness(hub, True)) < 3 / np.sqrt(30 * WIDTH)  # three deviations of chance


def test_all_of_a_sites_partners_together_can_read_it():
    """Which also shows that the attack above fails for the masks, and not by a slip."""
    assert likeness("neighbour", True, colluders=[2], seeds=3) == pytest.approx(1, abs=1e-12)


# All that a site sends in the clear. docs/security.md lists the same.
READABLE = {
    Hello: "peer origin offers wants_masks keys undisguised unmasked",
    Introduction: "site description wants_lbfgs counts_sites contents",
    Origin: "settings data",
    Description: "peer names levels classes not_found is_empty array stated_zero stated_one "
    "with_zero "
    "without_zero",
    Labels: "values case_sensitive twins given is_listed",
    Shape: "peer dimension curvature start has_hessian",
}
RUNS = {
    "newton in few bits": ({"standard_errors": "robust"}, {"r": 0.01}),
    "lbfgs": ({}, {"method": "lbfgs", "r": 0.05, "max_iterations": 5}),
    "gd": ({}, {"method": "gd", "max_iterations": 3}),
    "cross-validation": ({"model": "poisson", "l1": "cv", "folds": 2}, {"tolerance": 1e-2}),
    "cox": ({"model": "cox", "event": "died", "missing": "mean"}, {}),
}


def account_for_messages(problem, solver):
    """Run twice with other masks. Whatever a leaf sends alike in both runs is not masked."""
    wide = "standard_errors" in problem
    shards = [
        (np.c_[X, X**2] if wide else X, y, {"died": y > 0})
        for X, y in sites(rows=150 if wide else 40)
    ]
    runs, maxima, make = [], defaultdict(list), MaskedParcel.__init__

    def init(self, masks, notes, *rest, wide):
        maxima[masks].append(list(notes.maxima))
        make(self, masks, notes, *rest, wide=wide)

    for seed in (1, 2):
        with listening() as messages, patch.object(MaskedParcel, "__init__", init):
            assert Swarm(shards, problem, solver, STAR, keys=True, seed=seed).run().result.masked
        runs.append([message for message in messages if message.sender == 3])
    # The maxima are in the clear, but every peer has the same, so they say nothing of any.
    own, *others = maxima.values()
    assert all(other == own for other in others), "a site's own number is among the maxima"
    in_the_clear = deque(np.array(numbers, "<f8").tobytes() for numbers in own)
    for one, other in zip(*runs, strict=True):
        if "Group.fold_apart" in one.callers:
            assert {"Meeting._greet", "agree_on_shape"} & set(one.callers), (
                f"unmasked: {one.callers[:6]}"
            )
            assert "Meeting._greet" in one.callers or one.data.count(bytes(8)) == 3  # no curvature
            continue
        ours, theirs = (np.frombuffer(message.data, np.uint8) for message in (one, other))
        alike = np.count_nonzero(ours == theirs)
        if in_the_clear and in_the_clear[0] in one.data:  # which a sum that is done again lacks
            alike -= len(in_the_clear.popleft())
        assert alike < 5 + len(ours) / 256 + np.sqrt(len(ours)) / 4, f"unmasked: {one.callers[:6]}"
    return {caller for message in runs[0] for caller in message.callers}


def test_every_message_that_leaves_a_site_is_masked_or_listed():
    assert {kind: " ".join(kind.__struct_fields__) for kind in READABLE} == READABLE
    callers = set().union(*(account_for_messages(*run) for run in RUNS.values()))
    assert callers >= {
        "_pool_masked",
        "find_collinearity",
        "MaskedSum._add_on_grid",
        "MaskedSum._add_exactly",
        "Run.check",
        "Mover.average",
        "agree_on_shape",
        "CrossValidation._plan",
        "CrossValidation.run",
        "Inference.conclude",
    }


@pytest.mark.parametrize("leak", ["a fold", "a maximum", "no masks"])
def test_a_new_unmasked_message_is_caught(leak, monkeypatch):
    agree = table.agree_on_terms

    async def leaking(problem, schema, sites, own, group, *more):
        secret = float(own.matrix.sum())
        if leak == "a fold":
            await group.fold(secret, max, float)
        if leak == "a maximum":
            await group.pool(Notes(maxima=[secret]))
        return await agree(problem, schema, sites, own, group, *more)

    monkeypatch.setattr(table, "agree_on_terms", leaking)
    if leak == "no masks":
        monkeypatch.setattr(Masks, "cover", lambda self, words: words)
    with pytest.raises(AssertionError, match=r"unmasked|among the maxima"):
        account_for_messages(*RUNS["gd"])


def test_the_fingerprint_that_travels_confirms_no_guess_and_levels_travel_with_no_id():
    told = {}
    for keys in (False, True):
        with listening() as messages:
            swarm = Swarm(sites(), {}, {"max_iterations": 0}, STAR, keys=keys).run()
        hello, labels = (
            m.data for m in messages if m.sender == 3 and "Meeting._greet" in m.callers
        )
        guess = msgspec.msgpack.decode(swarm.disks[3]["checkpoint"])["fingerprint"]
        told[keys] = guess.encode() in hello
        assert msgspec.msgpack.decode(labels) == [
            {},
            {"values": ["0", "1", "2"], "case_sensitive": True, "given": "numbers"},
        ]
    assert told == {False: True, True: False}
