"""What fails on a thread or in a task is reported, and leaves nobody waiting."""

import asyncio
import concurrent.futures
import errno
import sys

import pytest

from peerd.cli import launcher
from peerd.core.errors import InputError
from peerd.core.worker import Worker
from tests.support import problems


@pytest.mark.parametrize(
    "kind",
    [
        SystemExit,
        KeyboardInterrupt,
        StopIteration,
        asyncio.CancelledError,
        concurrent.futures.CancelledError,
    ],
)
async def test_a_worker_outlives_whatever_its_job_raises(kind):
    def job():
        raise kind

    worker = Worker("test")
    with pytest.raises(RuntimeError, match=kind.__name__):
        await worker(job)
    assert await worker(lambda: 7) == 7
    worker.close()


@pytest.fixture
def arguments(site, monkeypatch):
    monkeypatch.setattr(launcher, "on_stop_signal", lambda stop: None)
    problems.write_quadratics(site.folder, problems.quadratics(2))
    common = [f"--peers={site.configure(2, problems.QUADRATIC)}", f"--out={site.folder / 'out'}"]
    return {peer: [f"--id={peer}", *common] for peer in site.ids}


async def test_a_broken_display_costs_no_swarm(site, arguments, capsys):
    assert await launcher.launch(arguments, lambda peer, event: 1 / 0) == 0
    assert capsys.readouterr().err.count("ZeroDivisionError") == 1
    assert site.result()["status"] == "converged"


async def test_a_peer_that_cannot_be_started_stops_the_others(arguments, monkeypatch):
    start, children = asyncio.create_subprocess_exec, []

    async def only_one(*command, **options):
        if children:
            raise OSError(errno.EAGAIN, "Resource temporarily unavailable")
        children.append(await start(*command, **options))
        return children[0]

    monkeypatch.setattr(asyncio, "create_subprocess_exec", only_one)
    with pytest.raises(InputError, match="cannot start peer 2: Resource temporarily"):
        await launcher.launch(arguments, lambda peer, event: None)
    assert children[0].returncode is not None


def test_a_broken_progress_line_is_reported_and_costs_no_fit(site):
    problems.write_quadratics(site.folder, problems.quadratics(1))
    site.configure(1, problems.GATED)
    (site.folder / "hold").write_text("2")
    code = "import peerd.node.progress as s; s.Status.line = lambda _: 1 / 0; import peerd.__main__"
    peer = site.spawn([sys.executable, "-c", code, "--id", 1, "--peers", "peers.toml"])
    peer.wait_for("ZeroDivisionError")
    (site.folder / "hold").unlink()
    peer.finish(traceback=True)
