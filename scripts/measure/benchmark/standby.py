"""Peers that have loaded their modules and wait for a peers.toml, to time whole runs."""

import contextlib
import json
import os
import subprocess
import sys
import time
from collections.abc import Iterable
from pathlib import Path

_PEER = """
import json, sys, peerd
table = [[0.0], [1.0], [2.0], [3.0]], [0, 1, 0, 1]
peerd.run_swarm([table, table])  # loads all that a run needs
print(flush=True)
for line in sys.stdin:
    result = peerd.run_peer(line.strip(), int(sys.argv[1]))
    print(json.dumps([result.status, result.rounds]), flush=True)
"""


class Standby(contextlib.ExitStack):
    def __init__(self, prefixes: Iterable[list[str]]) -> None:
        """Each of `prefixes` enters a host. The ids count from 1."""
        super().__init__()
        self._peers = []
        for number, prefix in enumerate(prefixes, 1):
            peer = subprocess.Popen(
                [*prefix, sys.executable, "-c", _PEER, str(number)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
                env=os.environ | {"OMP_NUM_THREADS": "1"},
            )
            self._peers.append(self.enter_context(peer))
            self.callback(peer.kill)
        for peer in self._peers:
            peer.stdout.readline()

    def run(self, path: Path) -> tuple[float, int]:
        """The seconds until the last peer has closed its sockets, and the rounds."""
        began = time.perf_counter()
        for peer in self._peers:
            print(path, file=peer.stdin, flush=True)
        ends = [json.loads(peer.stdout.readline()) for peer in self._peers]
        assert all(status == "converged" for status, _ in ends), ends
        return time.perf_counter() - began, ends[0][1]
