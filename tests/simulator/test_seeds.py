import inspect
import textwrap
from collections import Counter

import pytest

from peerd.network.membership.neighbour import Link
from peerd.network.membership.network import Network
from peerd.network.membership.stream import Incoming
from peerd.network.transport.keyring import Keyring
from peerd.node.peer import Peer
from peerd.solver.measured import Measured
from peerd.solver.moves import Mover
from tests.simulator.scenarios import KINDS, check_faults_fired, describe, haunt, simulate


@pytest.mark.parametrize("seed", range(80))
def test_seed(seed):
    assert simulate(seed).result.exit_code == 0


def test_a_seed_replays_exactly():
    first, again, other = (simulate(seed).wires for seed in (6, 6, 18))
    assert (first.trace, first.fired) == (again.trace, again.fired)
    assert first.trace != other.trace


def test_chunks_of_an_old_epoch_change_nothing():
    assert haunt().result.status == "converged"


@pytest.mark.parametrize("kind", KINDS)
def test_a_run_without_its_faults_fails(kind):
    with pytest.raises(AssertionError, match="too few faults"):
        check_faults_fired(kind, Counter(loss=1))


BUGS = {
    "never resends": (Link, "_resend", "if lost:", "if False:", "bad network"),
    "takes chunks in the order of arrival": (
        Incoming,
        "accept",
        "self._early[sequence] =",
        "self._early[self.received] =",
        "bad network",
    ),
    "takes chunks of an old epoch": (
        Link,
        "on_chunk",
        "chunk.tag != self.tag",
        "False",
        "ghosts",
    ),
    "misses a restart": (Network, "_on_beat", "if restarted:", "if False:", "crashes"),
    "never reroutes": (Network, "_seek_detour", "if self._reroute", "if False", "everything"),
    "leaves before all have saved": (Peer, "_live", "await group.pool(Notes())", "pass", "crashes"),
    "does not average": (Mover, "average", "highest != -negated", "False", "last bits"),
    "syncs on any drift": (
        Measured,
        "_decide",
        "triggers.drift_fires(highest + negated, size)",
        "highest + negated > 0",
        "last bits",
    ),
}


def plant(monkeypatch, owner, name, right, wrong):
    source, scope = textwrap.dedent(inspect.getsource(getattr(owner, name))), {}
    assert source.count(right) == 1
    exec(source.replace(right, wrong), vars(inspect.getmodule(owner)), scope)
    monkeypatch.setattr(owner, name, scope[name])


@pytest.mark.parametrize("bug", BUGS)
def test_a_planted_bug_is_caught(bug, monkeypatch):
    *change, kind = BUGS[bug]
    plant(monkeypatch, *change)
    with pytest.raises(Exception) as caught:
        if kind == "ghosts":
            haunt()
        for seed in range(120):
            if describe(seed)[1] == kind:
                simulate(seed)
    assert "too few faults" not in str(caught.value)


def test_a_planted_reuse_of_a_mask_is_caught(monkeypatch):
    """With the same keys in a new epoch the sums stay right, so only the watch can tell."""
    plant(monkeypatch, Keyring, "offer", "self._draw(32)", "z85.decode(self._keys.secret)")
    with pytest.raises(AssertionError, match="a mask was used twice"):
        for seed in range(3, 120, 4):
            simulate(seed)
