"""Running peerd or a rival once on a testbed, and measuring it."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from testbed import Testbed
from workloads import TOLERANCE, Workload

from peerd.cli.template import toml_table
from peerd.network.transport.keys import create_key

Record = dict[str, Any]

_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "GLOO_SOCKET_IFNAME": "eth0",
    # MPICH would otherwise use shared memory, and spin on cores that other ranks need.
    "MPIR_CVAR_NOLOCAL": "1",
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
    "MPIR_CVAR_CH4_NETMOD": "ofi",
    "FI_PROVIDER": "tcp",
    "FI_TCP_IFACE": "eth0",
}


class Rival(NamedTuple):
    library: str
    dtype: str
    method: str
    memory: int = 0

    def __str__(self) -> str:
        method = {"lbfgs": f"m={self.memory}", "newton": "Newton", "gd": "gd"}[self.method]
        return f"{'Gloo' if self.library == 'gloo' else 'MPI'} {self.dtype} {method}"


def run_peerd(
    bed: Testbed, workload: Workload, data: Path, solver: Record, privacy: str, relay: bool
) -> Record:
    """`privacy` is "", "encrypted" or "masked". A `relay` is the last host, which all dial."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        problem = {"data": f"{data}/shard-{{id}}.{workload.suffix}", "l2": workload.l2}
        text = toml_table("[problem]", problem | {"standardize": False})
        text += toml_table("[solver]", {"tolerance": TOLERANCE} | solver)
        text += toml_table("[network]", {"insecure": not privacy})
        text += toml_table("[privacy]", {"masked": privacy == "masked"})
        commands = []
        for i, (host, address) in enumerate(zip(bed.hosts, bed.addresses, strict=True)):
            entry: Record = {"id": i, "relay": relay and host == bed.hosts[-1]}
            if entry["relay"] or not relay:
                entry["address"] = f"{address}:7100"
            if privacy:
                entry["public_key"] = create_key(folder / f"keys/peer-{i}.key")
            text += toml_table("[[peer]]", entry)
            arguments = [f"--id={i}", f"--peers={folder}/peers.toml", f"--out={folder}"]
            commands.append([*bed.inside(host), sys.executable, "-m", "peerd", *arguments])
        (folder / "peers.toml").write_text(text)
        sent = _measure(bed, len(bed.hosts) - relay, commands)
        results = [json.loads(path.read_text()) for path in folder.glob("peer-*/result.json")]
        model = np.load(folder / "peer-0" / "model.npz")
        # The last peer to load its data waits only for the greeting, which must count.
        spent = [result["seconds"] for result in results]
        greeted = min(each["wait"] + each["solve"] for each in spent)
        return {
            **{
                name: results[0][name]
                for name in ("method", "rounds", "syncs", "loss", "dimension")
            },
            **sent,
            "seconds": max(greeted, *(each["solve"] for each in spent)),
            "payload": float(np.mean([sum(r["bytes_sent"].values()) for r in results])),
            "columns": len(model["features"]),
            "classes": len(model["classes"]),
        }


def run_rival(
    bed: Testbed, sites: int, workload: Workload, data: Path, rival: Rival, goal: Record
) -> Record:
    """Run to the loss of `goal`, a record of peerd's."""
    with tempfile.TemporaryDirectory() as scratch:
        commands = []
        for rank, host in enumerate(bed.hosts[:sites]):
            job = {name: goal[name] for name in ("loss", "columns", "classes")} | rival._asdict()
            job |= {"rank": rank, "ranks": sites, "l2": workload.l2}
            job |= {"data": f"{data}/shard-{rank}.{workload.suffix}"}
            job |= {"store": f"{scratch}/store", "result": f"{scratch}/{rank}.json"}
            script = str(Path(__file__).with_name("rival.py"))
            commands.append([*bed.inside(host), sys.executable, script, json.dumps(job)])
        if rival.library == "mpi":
            launcher = [str(Path(sys.executable).with_name("mpiexec")), "-launcher", "fork"]
            launcher += ["-hosts", "127.0.0.1", "-localhost", "127.0.0.1"]
            ranks = [word for command in commands for word in (":", "-n", "1", *command)]
            commands = [[*bed.inside(bed.hub), *launcher, *ranks[1:]]]
        sent = _measure(bed, sites, commands)
        results = [json.loads(path.read_text()) for path in Path(scratch).glob("*.json")]
        return results[0] | sent | {"seconds": max(result["seconds"] for result in results)}


def _measure(bed: Testbed, sites: int, commands: list[list[str]]) -> Record:
    before = bed.bytes_sent()
    with tempfile.TemporaryFile("w+") as log, contextlib.ExitStack() as stack:
        processes = []
        for command in commands:
            process = subprocess.Popen(
                command, stdout=log, stderr=log, env=os.environ | _ENVIRONMENT
            )
            stack.callback(process.terminate)
            processes.append(process)
        if any(process.wait(1800) for process in processes):
            log.seek(0)
            raise RuntimeError(f"a run failed:\n{log.read()[-3000:]}")
    sent = np.subtract(bed.bytes_sent(), before)[:sites]
    return {"bytes": float(sent.mean()), "most_bytes": int(sent.max())}
