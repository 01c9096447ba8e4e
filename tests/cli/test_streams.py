"""Whatever happens to the standard streams, the terminal or the locale, a fit goes on."""

import contextlib
import os
import pty
import signal
import subprocess
import termios

import numpy as np
import psutil
import pytest

import peerd
from peerd.cli.streams import Outlet
from tests.support import problems
from tests.support.processes import PATIENCE_S, PEERD

PEER = ["--id", "1", "--peers", "peers.toml", "--out", "out"]
SWARM = ["swarm", "--peers", "peers.toml", "--out", "out"]
either_command = pytest.mark.parametrize("command", [PEER, SWARM], ids=["peer", "swarm"])


def start(site, arguments, stream=subprocess.DEVNULL, shell='exec "$@"', **variables):
    command = ["sh", "-c", shell, "sh", *PEERD, *arguments]
    env = os.environ | {"TERM": "xterm"} | variables
    process = subprocess.Popen(command, cwd=site.folder, stdout=stream, stderr=stream, env=env)
    site.callback(process.wait)
    site.callback(process.kill)
    return process


def full_pipe(stack):
    ends = zip(os.pipe(), ("rb", "wb"), strict=True)
    reading, writing = (stack.enter_context(os.fdopen(end, mode, 0)) for end, mode in ends)
    os.set_blocking(writing.fileno(), False)
    while writing.write(b"\n" * 512):
        pass
    os.set_blocking(writing.fileno(), True)
    return reading, writing


def terminal(site):
    return [site.enter_context(os.fdopen(end, "r+b", 0)) for end in pty.openpty()]


@pytest.fixture
def held(site):
    """One peer whose objective prints, and waits in its third round."""
    site.parts = problems.write_quadratics(site.folder, problems.quadratics(1))
    site.configure(1, problems.GATED)
    module = site.folder / f"{problems.GATED['model'].partition(':')[0]}.py"
    module.write_text(f"{module.read_text()}\nprint('größe', flush=True)\n", encoding="utf-8")
    (site.folder / "hold").write_text("2")
    return site


def assert_fits(site, process):
    (site.folder / "hold").unlink()
    assert process.wait(PATIENCE_S) == 0
    assert problems.relative_error(site.model()["x"], problems.optimum(site.parts)) < 1e-4


def assert_stops(site, process, number):
    site.wait_for_round(2)
    process.send_signal(number)
    assert process.wait(PATIENCE_S) == site.result()["exit_code"] == 128 + number
    assert site.path(1, "checkpoint").exists()


@either_command
@pytest.mark.parametrize("redirection", ["<&- >&- 2>&-", ">/dev/full 2>&1"])
def test_streams_that_are_closed_or_full(held, command, redirection):
    assert_fits(held, start(held, command, shell=f'exec "$@" {redirection}'))


@either_command
def test_a_terminal_that_closes(held, command):
    ours, theirs = terminal(held)
    process = start(held, command, theirs)
    held.wait_for_round(2)
    ours.close()
    assert_fits(held, process)


def test_a_terminal_that_is_stopped(held):
    _, theirs = terminal(held)
    termios.tcflow(theirs, termios.TCOOFF)
    assert_fits(held, start(held, SWARM, theirs))


def test_a_pipe_that_nobody_reads(held):
    assert_stops(held, start(held, PEER, full_pipe(held)[1]), signal.SIGTERM)


@pytest.fixture
def hang_ups_count():
    """The tests themselves may run under nohup."""
    before = signal.signal(signal.SIGHUP, lambda *_: None)
    yield
    signal.signal(signal.SIGHUP, before)


@either_command
def test_a_hang_up_saves(held, command, hang_ups_count):
    assert_stops(held, start(held, command), signal.SIGHUP)


def test_nohup_is_respected(held):
    process = start(held, SWARM, shell='exec nohup "$@"')
    held.wait_for_round(2)
    for member in (process, *psutil.Process(process.pid).children()):
        member.send_signal(signal.SIGHUP)
    assert_fits(held, process)


@pytest.mark.parametrize("is_blocking", [True, False])
def test_a_reader_that_returns_gets_whole_lines_and_the_last_ones(is_blocking):
    with contextlib.ExitStack() as stack:
        reading, writing = full_pipe(stack)
        os.set_blocking(writing.fileno(), is_blocking)
        outlet, text = Outlet(writing.fileno()), b""
        for number in range(3000):
            outlet.write(b"%999d\n" % number)
        while not text.endswith(b" 2999\n"):
            text += reading.read(2**16)
    numbers = list(map(int, text.split()))
    assert numbers[-1000:] == list(range(2000, 3000)) and len(numbers) < 1100


def test_an_ascii_locale_with_other_paths_columns_and_labels(site):
    (site.folder / "größe.csv").write_bytes("é,类\n1,是\n2,否\n3,是\n5,否\n".encode())
    env = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONIOENCODING": "ascii"}
    flags = ["--data", "größe.csv", "--target", "类", "-n", 1, "--out", "出"]
    assert "\\u51fa/peer-1/model.npz" in site.peerd("swarm", *flags, env=env).finish()
    model = peerd.Model.load(site.folder / "出" / "peer-1" / "model.npz")
    assert (model.features, set(model.classes)) == (["é"], {"是", "否"})


def test_a_path_that_is_not_utf8_in_a_failure(site):
    problems.write_quadratics(site.folder, problems.quadratics(2))
    site.configure(2, problems.QUADRATIC)
    for process in (site.start(1, "--data", os.fsdecode(b"caf\xe9.npz")), site.start(2)):
        assert "caf" in process.finish(2)
    assert "caf" in site.result()["message"]


@pytest.mark.parametrize(
    ("redirection", "code", "message"),
    [
        (">/dev/full", 2, "cannot write the predictions: No space left"),
        (">&-", 2, "cannot write the predictions"),
        ("2>&- >predictions", 0, ""),
    ],
)
def test_predictions_that_cannot_be_written(site, redirection, code, message):
    peerd.run_swarm([(np.eye(2), [0.0, 1.0])], model="ridge").model.save(site.folder / "m.npz")
    (site.folder / "rows.svm").write_text("1 1:1\n")
    command = ["sh", "-c", f'exec "$@" {redirection}', "sh", *PEERD, "predict", "m.npz", "rows.svm"]
    assert message in site.spawn(command).finish(code)


def test_output_into_a_closed_pipe_or_a_full_disk(site):
    reading, writing = full_pipe(site)
    reading.close()
    assert start(site, ["keygen", "--id", "1"], writing).wait(PATIENCE_S) == 141
    command = ["sh", "-c", 'exec "$@" >/dev/full', "sh", *PEERD, "keygen"]
    assert "cannot write to standard output: No space left" in site.spawn(command).finish(2)
