"""Windows, as far as it can be feigned here: by its name, and without what only Unix has."""

import sys
from pathlib import Path

import pytest

from peerd.cli.main import COMMANDS, main

# Libraries load first, or they would look for Windows' own modules.
WINDOWS = """
import asyncio, shutil, signal, subprocess, sys, tempfile, msgspec, numpy, structlog, zmq
sys.platform = "win32"
sys.modules.update(dict.fromkeys(["fcntl", "resource", "termios", "pwd", "grp"]))
del signal.SIGHUP, signal.SIGPIPE, signal.SIGKILL, signal.SIGTTOU
"""
LINE = "peerd: error: peerd needs Unix (Linux or macOS); on Windows, run it under WSL\n"


@pytest.mark.parametrize("command", ["--help", "--id", *COMMANDS])
def test_every_command_says_so(command, monkeypatch, capsys):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        assert main([command]) == 2
    assert capsys.readouterr() == ("", LINE)


def test_before_any_import_that_needs_unix(site):
    assert site.spawn([sys.executable, "-c", f"{WINDOWS}import peerd.__main__"]).finish(2) == LINE


def test_a_model_loads_and_a_fit_is_refused(site):
    site.configure(1, {"model": "quadratic"})
    code = f"""{WINDOWS}
from peerd import *
print(Model.load(sys.argv[1]).kind)
for fit in (lambda: run_peer("peers.toml", 1), lambda: run_swarm([([[1.0]], [1.0])])):
    try:
        fit()
    except InputError as error:
        print("peerd: error:", error)
"""
    model = Path(__file__).parent / "models" / "model-format-1.npz"
    assert site.spawn([sys.executable, "-c", code, model]).finish() == f"logistic\n{LINE}{LINE}"
