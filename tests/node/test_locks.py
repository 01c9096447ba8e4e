"""An output folder belongs to one run at a time."""

import contextlib
import errno
import fcntl
import itertools
import os

import pytest

import peerd
from peerd.node.config import load_config
from peerd.node.site import Site
from peerd.node.startup import open_peer
from tests.support import problems

PARTS = problems.quadratics(2)
SWARM = ["swarm", "--peers", "peers.toml", "--out", "out"]


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture
def pair(site):
    problems.write_quadratics(site.folder, PARTS)
    site.configure(2, problems.GATED)
    return site


def assert_python_is_refused(site):
    out = site.folder / "out"
    for start in (
        lambda: peerd.run_swarm(PARTS, model="quadratic", out=out),
        lambda: peerd.run_peer(site.folder / "peers.toml", 1, out=out),
    ):
        with pytest.raises(peerd.InputError, match=f"{out}.* is in use"):
            start()


def test_a_swarm_has_its_folder_alone_until_it_is_killed(pair):
    (pair.folder / "hold").write_text("2")
    first = pair.peerd(*SWARM)
    for peer in pair.ids:
        pair.wait_for_round(2, peer)
    before = contents(pair.folder / "out")
    for second in (pair.peerd("swarm", "--out", "out"), pair.start(1)):
        assert "folder out is in use" in second.finish(2)
    assert_python_is_refused(pair)
    assert contents(pair.folder / "out") == before
    first.kill()
    first.wait()
    pair.configure(3, problems.QUADRATIC, name="three.toml", network={"timeout": 0.01})
    with pytest.raises(peerd.PeerLostError):  # so it got in
        peerd.run_peer(pair.folder / "three.toml", 3, data=PARTS[0], out=pair.folder / "out")


async def test_peers_share_the_folder_with_each_other_alone(pair):
    config, out = load_config(pair.folder / "peers.toml"), pair.folder / "out"
    with open_peer(config, 1, Site(out=out)), open_peer(config, 2, Site(out=out)):
        before = contents(out)
        assert_python_is_refused(pair)
        assert "folder out is in use" in pair.peerd(*SWARM).finish(2)
        assert contents(out) == before
    assert peerd.run_swarm(PARTS, model="quadratic", out=out).status == "converged"


def test_a_swarm_in_python_holds_the_folder_by_any_of_its_names(tmp_path):
    (tmp_path / "link").symlink_to("out")
    refusals, rounds = [], itertools.count()

    def intrude(_):
        if next(rounds) == 0:
            with pytest.raises(peerd.InputError, match="link is in use") as refusal:
                peerd.run_swarm(PARTS, model="quadratic", out=tmp_path / "link")
            refusals.append(refusal)

    peerd.run_swarm(PARTS, model="quadratic", out=tmp_path / "out", on_round=intrude)
    assert len(refusals) == 1


def test_a_copy_of_the_descriptor_does_not_keep_the_lock(tmp_path, monkeypatch):
    flock = fcntl.flock
    with contextlib.ExitStack() as copies:

        def as_if_forked(descriptor, operation):
            copies.callback(os.close, os.dup(descriptor))
            flock(descriptor, operation)

        monkeypatch.setattr(fcntl, "flock", as_if_forked)
        for _ in range(2):
            assert peerd.run_swarm(PARTS, model="quadratic", out=tmp_path).exit_code == 0


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOTSUP, errno.EBADF])
def test_a_file_system_without_locks(tmp_path, monkeypatch, number):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", refuse)
    peerd.run_swarm(PARTS, model="quadratic", out=tmp_path)
    assert (tmp_path / "peer-2" / "model.npz").exists()
