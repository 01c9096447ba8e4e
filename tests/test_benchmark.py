import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

BENCHMARK = Path(__file__).parents[1] / "scripts" / "measure" / "benchmark"


def test_smoke(site):
    shaping = "tc qdisc add dev lo root tbf rate 1mbit burst 3k limit 1mb"
    if (
        not shutil.which("unshare")
        or subprocess.run(["unshare", "-nm", *shaping.split()]).returncode
    ):
        pytest.skip("shaping links in a network namespace is not allowed here")
    only = "^small, 4 peers, 10 Mbit/s$"
    site.spawn([sys.executable, BENCHMARK, "--smoke", "--only", only, "--out", "."]).finish()
    (run,) = json.loads((site.folder / "smoke.json").read_text())[only[1:-1]]["peerd"]
    # Six messages a round among four peers, each with at least the gradient and its headers.
    assert run["dimension"] == 100 and run["bytes"] > run["rounds"] * 6 / 4 * 866
