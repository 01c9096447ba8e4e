"""Real TCP over a path that drops large packets."""

import re

from peerd.cli.template import toml_table
from peerd.network.transport.keys import create_key
from tests.support.namespaces import Namespaces
from tests.support.processes import PEERD

WIDE = """
import numpy as np

class Wide:
    dimension = 20_000

    def __init__(self, peer, path, options):
        self.centre = np.random.default_rng(peer).normal(size=self.dimension)

    def value_and_gradient(self, x):
        return (x - self.centre) @ (x - self.centre) / 2, x - self.centre
"""


def test_check_names_the_direction_and_a_run_ends_by_naming_the_mtu(site):
    namespaces = site.enter_context(Namespaces(site.folder))
    hosts = {peer: namespaces.host() for peer in (1, 2)}
    namespaces.cable("eth0", hosts[1], "10.0.1.1/24", hosts[2], "10.0.1.2/24")
    hosts[2].drop_packets_over(1400)
    (site.folder / "wide.py").write_text(WIDE)
    text = toml_table("[problem]", {"model": "wide:Wide"})
    for peer in hosts:
        key = create_key(site.folder / f"keys/peer-{peer}.key")
        text += toml_table(
            "[[peer]]", {"id": peer, "address": f"10.0.1.{peer}:7100", "public_key": key}
        )
    for name, timeout_s in (("patient", 300), ("brief", 6)):
        (site.folder / f"{name}.toml").write_text(
            text + toml_table("[network]", {"timeout": timeout_s})
        )

    def on_both(config, *command):
        return [
            site.spawn(host.command(*PEERD, *command, "--id", peer, "--peers", config))
            for peer, host in hosts.items()
        ]

    running = on_both("patient.toml")
    for process in running:
        process.wait_for("all 2 peers have met")
    outwards, inwards = (process.finish(3) for process in on_both("patient.toml", "check"))
    assert re.search(r"7100: blocked: .* 16 KiB to it .*MTU.*\n.*7101: reachable", outwards)
    assert len(re.findall("blocked: .* 16 KiB from it did not .*MTU", inwards)) == 2
    for process in running:
        process.terminate()
        process.finish(143)

    for process in on_both("brief.toml"):
        assert "MTU" in process.finish(3)
