"""Real peers in a scratch folder, on loopback."""

import contextlib
import json
import subprocess
import sys
import time

import numpy as np

from peerd.cli.template import toml_table
from peerd.network.transport.ports import reserve_ports

PEERD = [sys.executable, "-m", "peerd"]
PATIENCE_S = 120


def wait_until(condition, what="the condition", timeout_s=PATIENCE_S):
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.01)
    return value


class Process(subprocess.Popen):
    """A command whose output goes to a file, to be read while it runs."""

    def __init__(self, command, log_path, **options):
        self.log_path = log_path
        with log_path.open("wb") as log:
            super().__init__(
                list(map(str, command)), stdin=subprocess.DEVNULL, stdout=log, stderr=log, **options
            )

    @property
    def log(self):
        return self.log_path.read_text(errors="replace")

    def wait_for(self, text):
        wait_until(lambda: self.poll() is not None or text in self.log, repr(text))
        assert text in self.log, self.log

    def finish(self, code=0, *, traceback=False):
        """Wait for the exit, check it, and return the output."""
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.wait(PATIENCE_S)
        assert self.returncode == code, f"exit {self.returncode}:\n{self.log}"
        assert ("Traceback" in self.log) == traceback, self.log
        return self.log


class Site(contextlib.ExitStack):
    """Writes peers.toml, starts peers, and kills those that are left at the end."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.ports, self._started = folder, {}, 0

    def configure(self, peers, problem, solver=None, network=None, name="peers.toml", each=None):
        """`peers` is a count. `each` has more keys for some of the [[peer]] entries, by id."""
        self.ids = list(range(1, peers + 1))
        new = [peer for peer in self.ids if peer not in self.ports]
        self.ports |= zip(new, self.enter_context(reserve_ports(len(new))), strict=True)
        tables = {"problem": problem, "solver": solver or {}, "network": network or {}}
        text = "".join(toml_table(f"[{title}]", table) for title, table in tables.items())
        for peer in self.ids:
            entry = {"id": peer, "address": f"127.0.0.1:{self.ports[peer]}"}
            text += toml_table("[[peer]]", entry | (each or {}).get(peer, {}))
        (self.folder / name).write_text(text)
        return self.folder / name

    def spawn(self, command, **options):
        self._started += 1
        log = self.folder / f"process-{self._started}.log"
        process = Process(command, log, **{"cwd": self.folder, **options})
        self.callback(process.wait)
        self.callback(process.kill)
        return process

    def peerd(self, *arguments, **options):
        return self.spawn([*PEERD, *arguments], **options)

    def start(self, peer, *arguments, config="peers.toml"):
        return self.peerd("--id", peer, "--peers", config, "--out", "out", *arguments)

    def start_all(self):
        return {peer: self.start(peer) for peer in self.ids}

    def run(self, code=0):
        """Run every peer to its end; return their output."""
        return [process.finish(code) for process in self.start_all().values()]

    def path(self, peer, name):
        return self.folder / "out" / f"peer-{peer}" / name

    def result(self, peer=1):
        return json.loads(self.path(peer, "result.json").read_text())

    def rounds(self, peer=1):
        path = self.path(peer, "rounds.jsonl")
        lines = path.read_text().split("\n")[:-1] if path.exists() else []
        return [json.loads(line) for line in lines]

    def wait_for_round(self, number, peer=1):
        path = self.path(peer, "rounds.jsonl")
        wait_until(lambda: path.exists() and path.read_bytes().count(b"\n") >= number, "a round")

    def model(self):
        """The saved arrays, after checking that every peer has the same bits."""
        models = [dict(np.load(self.path(peer, "model.npz"))) for peer in self.ids]
        for other in models[1:]:
            assert {k: v.tobytes() for k, v in other.items()} == {
                k: v.tobytes() for k, v in models[0].items()
            }
        return models[0]
