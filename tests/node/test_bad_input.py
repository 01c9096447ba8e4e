"""Every peer concerned ends with the right code and the cause, and none with a traceback."""

import socket
import sys

import numpy as np
import pytest

from tests.support import problems
from tests.support.problems import QUADRATIC

TABLE = {"model": "ridge", "data": "shard-{id}.csv", "target": "y"}


@pytest.fixture
def trio(site):
    problems.write_quadratics(site.folder, problems.quadratics(3))
    for peer in (1, 2, 3):
        (site.folder / f"shard-{peer}.csv").write_text(f"age,dose,y\n{peer},2,3\n4,{peer},7\n")
    site.configure(3, QUADRATIC, network={"topology": "line"})
    return site


def third_joins(site, code, *texts, start=None):
    """The first two are up and waiting when the third starts."""
    peers = [site.start(1), site.start(2)]
    peers[1].wait_for(f"waiting for peer 3 at 127.0.0.1:{site.ports[3]}")
    logs = [process.finish(code) for process in [start() if start else site.start(3), *peers]]
    for log in logs:
        assert all(text in log.splitlines()[-1] for text in texts), log
    return logs


def test_an_unknown_id(trio):
    assert "no peer with id 7; its ids are 1, 2, 3" in trio.start(7).finish(2)


@pytest.mark.parametrize("channel", [0, 1])
def test_a_port_in_use(trio, channel):
    port = trio.ports[1] + channel
    with socket.create_server(("127.0.0.1", port)):
        assert f"127.0.0.1:{port}: Address already in use" in trio.start(1).finish(2)
    assert not (trio.folder / "out").exists()


@pytest.mark.parametrize(
    ("content", "texts"),
    [
        (None, ["shard-3.csv"]),
        ("", ["shard-3.csv", "empty"]),
        ("age,weight,y\n1,2,3\n", ["peer 3", "weight"]),
    ],
)
def test_a_data_file_that_is_missing_empty_or_has_other_columns(trio, content, texts):
    trio.configure(3, TABLE, network={"topology": "line"})
    path = trio.folder / "shard-3.csv"
    path.unlink() if content is None else path.write_text(content)
    third_joins(trio, 2, *texts)
    assert trio.result(1)["status"] == "failed"


def test_a_cell_that_cannot_be_read_stays_on_its_machine(trio):
    trio.configure(3, TABLE, network={"topology": "line"})
    (trio.folder / "shard-3.csv").write_text("age,dose,y\n1,2,3\n2,3,4\n5,private,6\n")
    logs = third_joins(trio, 2, "dose")
    assert ["private" in log for log in logs] == [True, False, False]


@pytest.mark.parametrize(
    ("solver", "topology", "field"),
    [({"bits": 3}, "line", "solver.bits"), ({}, "mesh", "network.topology")],
)
def test_settings_that_differ(trio, solver, topology, field):
    trio.configure(3, QUADRATIC, solver, {"topology": topology}, name="other.toml")
    third_joins(trio, 2, field, "3", start=lambda: trio.start(3, config="other.toml"))


def test_a_dimension_that_differs(trio):
    np.savez(trio.folder / "shard-3.npz", B=np.eye(4), c=np.ones(4))
    third_joins(trio, 2, "peer 3 differ in dimension: 10 against 4")


def test_a_wire_version_that_differs(trio):
    code = "import peerd.network.wire as w; w.VERSION += 1; import peerd.__main__"
    command = [sys.executable, "-c", code, "--id", 3, "--peers", "peers.toml"]
    third_joins(trio, 2, "wire version", "4", start=lambda: trio.spawn(command))


@pytest.mark.parametrize("method", ["gd", "paper"])
def test_a_step_that_diverges_costs_no_earlier_model(trio, method):
    trio.run()
    good = trio.path(1, "model.npz").read_bytes()
    trio.configure(3, QUADRATIC, {"method": method, "epsilon": 0.01, "step": 10.0})
    for log in trio.run(4):
        assert "diverged" in log and "solver.step" in log.splitlines()[-1]
    assert trio.result()["status"] == "failed"
    assert trio.path(1, "model.npz").read_bytes() == good


def test_a_full_disk(trio):
    trio.configure(1, QUADRATIC)
    trio.run()
    good = trio.path(1, "model.npz").read_bytes()
    trio.path(1, ".model.npz.partial").symlink_to("/dev/full")
    log = trio.start(1, "--fresh").finish(2)
    assert "model.npz: No space left on device" in log
    assert trio.path(1, "model.npz").read_bytes() == good
