import re
import signal
import time

import numpy as np
import pandas as pd
import psutil
import pytest
from sklearn.datasets import load_wine

from tests.support import problems
from tests.support.processes import wait_until


def test_the_demo(site):
    output = site.peerd("swarm").finish()
    assert float(re.search(r"([\d.]+)% on 360 held-out rows", output)[1]) > 95
    assert float(re.search(r"([\d.]+) times as much", output)[1]) > 5
    assert "\x1b" not in output
    assert site.peerd(
        "predict", "peerd-out/peer-4/model.npz", "peerd-out/swarm/held-out.csv"
    ).finish()


def test_one_file_split_up(site):
    frame = load_wine(as_frame=True).frame.assign(note="x", site=np.arange(178) % 2)
    frame.to_csv(site.folder / 'a "{id}" b.csv', sep=";", decimal=",")
    flags = ["--target", "target", "--drop", "note", "--categorical", "site", "--out", "out"]
    site.peerd("swarm", "--data", 'a "{id}" b.csv', "-n", 3, *flags).finish()
    site.ids = [1, 2, 3]
    X = pd.get_dummies(frame.drop(columns=["note", "target"]), columns=["site"], dtype=float)
    coef, _ = problems.pooled_fit(X.to_numpy(), frame["target"])
    assert problems.relative_error(site.model()["coef"], coef) < 1e-3
    assert sum(site.result(peer)["rows"] for peer in site.ids) == 178


def test_a_file_for_other_machines_runs_on_loopback(site):
    parts = problems.write_quadratics(site.folder, problems.quadratics(2))
    # Names, so that nothing could be dialled by mistake: they are reserved and never resolve.
    each = {peer: {"address": f"host-{peer}.invalid:7100"} for peer in (1, 2)}
    site.configure(2, problems.QUADRATIC, each=each)
    site.peerd("swarm", "--peers", "peers.toml", "--out", "out").finish()
    assert problems.relative_error(site.model()["x"], problems.optimum(parts)) < 1e-4


@pytest.mark.parametrize(
    ("victim", "number", "code"),
    [
        ("launcher", signal.SIGINT, 130),
        ("launcher", signal.SIGKILL, -9),
        ("peer", signal.SIGKILL, 3),
    ],
)
def test_no_process_is_left_behind(site, victim, number, code):
    problems.write_quadratics(site.folder, problems.quadratics(3))
    site.configure(3, problems.GATED)
    (site.folder / "hold").write_text("2")
    launcher = site.peerd("swarm", "--peers", "peers.toml", "--out", "out")
    site.wait_for_round(2)
    children = psutil.Process(launcher.pid).children()
    assert len(children) == 3
    (launcher if victim == "launcher" else children[0]).send_signal(number)
    launcher.finish(code)

    def gone(child):
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(lambda: all(map(gone, children)))
    assert site.result(3)["status"] == "interrupted"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["swarm", "--data", "absent.csv", "--target", "y"], "absent.csv"),
        (["swarm", "--target", "y"], "--target goes with --data"),
        (["swarm", "-n", "0"], "-n must be"),
        (["swarm", "--peers", "absent.toml"], "cannot read absent.toml"),
        (["swarn"], "unknown command"),
    ],
)
def test_mistakes(site, arguments, message):
    assert message in site.peerd(*arguments).finish(2)


def test_ctrl_c_held_down_ends_a_peer_cleanly(site):
    problems.write_quadratics(site.folder, problems.quadratics(2))
    site.configure(2, problems.QUADRATIC)
    peer = site.start(1)
    peer.wait_for("waiting for")
    while peer.poll() is None:
        peer.send_signal(signal.SIGINT)
        time.sleep(0.0002)
    peer.finish(130)
    assert site.result()["status"] == "interrupted"
