"""Kills, signals, cut connections and checkpoints, with real processes."""

import itertools
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest

from tests.support import problems
from tests.support.problems import GATED
from tests.support.processes import wait_until
from tests.support.proxy import Proxy

SOLVER = {"tolerance": 1e-9, "checkpoint_interval": 0.05}


@pytest.fixture
def trio(site):
    site.parts = problems.write_quadratics(site.folder, problems.quadratics(3))
    site.configure(3, GATED, SOLVER)
    return site


def start_and_hold(site):
    (site.folder / "hold").write_text("6")
    peers = site.start_all()
    for peer in peers:
        site.wait_for_round(6, peer)
        wait_until(site.path(peer, "checkpoint").exists)
    return peers


def finish(site, peers):
    (site.folder / "hold").unlink(missing_ok=True)
    logs = [process.finish() for process in peers.values()]
    assert problems.relative_error(site.model()["x"], problems.optimum(site.parts)) < 1e-7
    rounds = [line["round"] for line in site.rounds(2)]
    assert rounds == sorted(set(rounds))
    return logs


@pytest.mark.parametrize("keeps_checkpoint", [True, False])
def test_the_killed_root_rejoins(trio, keeps_checkpoint):
    peers = start_and_hold(trio)
    peers[1].kill()
    peers[1].wait()
    if not keeps_checkpoint:
        shutil.rmtree(trio.path(1, ""))
    peers[1] = trio.start(1)
    assert "resuming from iteration" in finish(trio, peers)[0]
    assert trio.result()["epoch"] >= 1


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_wholly_stopped_swarm_resumes(trio, number):
    """The signal comes in the middle of a gradient that would never end."""
    for peer, process in start_and_hold(trio).items():
        process.send_signal(number)
        process.finish(-number if number == signal.SIGKILL else 128 + number)
        assert number == signal.SIGKILL or trio.result(peer)["status"] == "interrupted"
    (trio.folder / "hold").unlink()
    assert all("resuming from iteration" in log for log in finish(trio, trio.start_all()))


def test_a_waiting_peer_says_for_whom_and_stops_on_ctrl_c(trio):
    process = trio.start(2)
    process.wait_for(f"waiting for peer 1 at 127.0.0.1:{trio.ports[1]}, peer 3")
    process.send_signal(signal.SIGINT)
    process.finish(130)


def test_after_the_timeout_the_missing_peer_is_named(trio):
    trio.configure(2, GATED, SOLVER, {"timeout": 1})
    assert f"from peer 2 at 127.0.0.1:{trio.ports[2]}" in trio.start(1).finish(3)
    assert trio.result()["status"] == "failed" and not trio.path(1, "model.npz").exists()


def test_connections_cut_in_mid_message_change_no_bit(trio):
    finish(trio, trio.start_all())
    calm = trio.model()["x"]
    inner = dict(trio.ports)
    trio.ports.clear()
    trio.configure(3, GATED, SOLVER)
    sizes = itertools.cycle([701, 1303, 997])
    proxies = [
        trio.enter_context(Proxy(trio.ports[p] + c, inner[p] + c, lambda: next(sizes)))
        for p in inner
        for c in (0, 1)
    ]
    finish(trio, {p: trio.start(p, "--fresh", "--bind", f"127.0.0.1:{inner[p]}") for p in inner})
    assert sum(proxy.cuts for proxy in proxies) >= 4
    assert trio.model()["x"].tobytes() == calm.tobytes()


def test_a_finished_job_gives_its_result_again_even_alone(trio):
    trio.run()
    files = {name: trio.path(1, name).read_bytes() for name in ("result.json", "rounds.jsonl")}
    x = trio.model()["x"]
    (trio.folder / "hold").touch()  # so that no gradient can be computed
    trio.run()
    assert {name: trio.path(1, name).read_bytes() for name in files} == files
    trio.path(1, "model.npz").unlink()
    assert trio.result()["confirmed"] is True
    trio.configure(3, GATED, SOLVER, {"timeout": 1})
    log = trio.start(1).finish()
    assert "waiting up to 1 s" in log and "giving the stored result" in log
    assert np.array_equal(trio.model()["x"], x) and trio.result()["confirmed"] is False


def test_sigterm_while_a_stored_result_waits_claims_no_success(trio):
    trio.run()
    files = {name: trio.path(1, name).read_bytes() for name in ("result.json", "model.npz")}
    process = trio.start(1)
    process.wait_for(f"{trio.ports[3]} to confirm the stored result")
    assert trio.path(1, "result.json").read_bytes() == files["result.json"]
    process.terminate()
    process.finish(143)
    assert (trio.result()["status"], trio.result()["confirmed"]) == ("interrupted", False)
    assert trio.path(1, "result.previous.json").read_bytes() == files["result.json"]
    assert trio.path(1, "model.npz").read_bytes() == files["model.npz"]


def test_more_iterations_go_on_from_the_checkpoint(trio):
    trio.configure(3, GATED, SOLVER | {"max_iterations": 4})
    assert "Raise solver.max_iterations" in trio.run(4)[0]
    trio.configure(3, GATED, SOLVER)
    assert "resuming from iteration 4" in finish(trio, trio.start_all())[0]


def test_an_unconverged_run_keeps_the_earlier_model(trio):
    trio.run()
    good = trio.path(1, "model.npz").read_bytes()
    for bits in (2, 3):
        trio.configure(3, GATED, {"max_iterations": 1, "bits": bits})
        assert "solver.bits has changed" in trio.run(4)[0]
    assert trio.path(1, "model.previous.npz").read_bytes() == good


def test_checkpoints_of_other_data_and_damaged_ones_are_named(trio):
    for process in start_and_hold(trio).values():
        process.terminate()
        process.finish(143)
    (trio.folder / "hold").unlink()
    trio.parts[1] = problems.quadratics(1, seed=9)[0]
    problems.write_quadratics(trio.folder, trio.parts)
    damaged = trio.path(3, "checkpoint").read_bytes()[:-9] + bytes(9)
    trio.path(3, "checkpoint").write_bytes(damaged)
    first, second, third = finish(trio, trio.start_all())
    assert "peer 2's data has changed" in first and "peer 2's data has changed" in second
    assert "peer-3/checkpoint: it is damaged" in third
    assert trio.path(3, "checkpoint.unused-1").read_bytes() == damaged


def test_a_checkpoint_of_format_1_resumes(site):
    shutil.copytree(Path(__file__).with_name("format-1"), site.folder, dirs_exist_ok=True)
    site.configure(1, {"data": "rows.csv", "target": "y"}, {"tolerance": 1e-9})
    assert "resuming from iteration 3" in site.run()[0]
    rows = np.loadtxt(site.folder / "rows.csv", delimiter=",", skiprows=1)
    coef, _ = problems.pooled_fit(rows[:, :-1], rows[:, -1])
    assert problems.relative_error(site.model()["coef"], coef) < 1e-6


def test_a_checkpoint_of_a_later_format_is_left_alone(trio):
    trio.configure(1, GATED)
    trio.path(1, "").mkdir(parents=True)
    trio.path(1, "checkpoint").write_bytes(b"peerd checkpoint 2\nfrom the future")
    assert "later peerd" in trio.run(2)[0]
    assert trio.path(1, "checkpoint").read_bytes().endswith(b"future")
