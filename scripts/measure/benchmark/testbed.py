"""Hosts in network namespaces, on a bridge in a namespace of its own."""

import contextlib
import json
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Link:
    mbit_s: int | None = None
    round_trip_ms: int = 0

    def __str__(self) -> str:
        rate = "unlimited" if self.mbit_s is None else f"{self.mbit_s} Mbit/s"
        return rate + (f", {self.round_trip_ms} ms" if self.round_trip_ms else "")


def _run(command: str) -> str:
    return subprocess.run(command.split(), check=True, stdout=subprocess.PIPE, text=True).stdout


class Testbed(contextlib.ExitStack):
    def __init__(self, hosts: int, link: Link) -> None:
        super().__init__()
        self.hub = f"peerd-bench-{os.getpid()}-{link.round_trip_ms}"
        self.hosts = [f"{self.hub}-{i}" for i in range(hosts)]
        self.addresses = [f"10.77.0.{i + 1}" for i in range(hosts)]
        try:
            self._build(link)
        except BaseException:
            self.close()
            raise

    @staticmethod
    def inside(namespace: str) -> list[str]:
        return ["ip", "netns", "exec", namespace]

    def bytes_sent(self) -> list[int]:
        """By each host's interface so far: Ethernet frames, with acknowledgements."""
        links = (json.loads(_run(f"ip -n {host} -s -j link show eth0")) for host in self.hosts)
        return [link[0]["stats64"]["tx"]["bytes"] for link in links]

    def _build(self, link: Link) -> None:
        for name in (self.hub, *self.hosts):
            _run(f"ip netns add {name}")
            self.callback(_run, f"ip netns delete {name}")
            _run(f"ip netns exec {name} sysctl -qw net.ipv6.conf.default.disable_ipv6=1")
            _run(f"ip -n {name} link set lo up")
        hub = f"ip -n {self.hub} link"
        _run(f"{hub} add name bridge up type bridge")
        if link.round_trip_ms:
            self._start_delay(link.round_trip_ms)
        for i, (host, address) in enumerate(zip(self.hosts, self.addresses, strict=True)):
            _run(f"{hub} add port{i} up type veth peer name eth0 netns {host}")
            _run(f"ip -n {host} address add {address}/24 dev eth0")
            _run(f"ip -n {host} link set eth0 up")
            # Linux's default, whatever this machine's is.
            _run(f"ip -n {host} route replace 10.77.0.0/24 dev eth0 congctl cubic")
            if link.round_trip_ms:
                _run(f"{hub} add name side{i} up type bridge")
                _run(f"{hub} set near{i} up master side{i}")
                _run(f"{hub} set far{i} up master bridge")
            _run(f"{hub} set port{i} master {f'side{i}' if link.round_trip_ms else 'bridge'}")
            for namespace, device in ((host, "eth0"), (self.hub, f"port{i}")) * bool(link.mbit_s):
                # Without segmentation offload, each packet's headers are limited and counted.
                _run(f"ip -n {namespace} link set {device} gso_max_segs 1")
                shape = f"tbf rate {link.mbit_s}mbit burst 3k limit 2mb"
                _run(f"tc -n {namespace} qdisc add dev {device} root {shape}")

    def _start_delay(self, round_trip_ms: int) -> None:
        script = Path(__file__).with_name("delay.py")
        arguments = [sys.executable, script, len(self.hosts), round_trip_ms / 2000]
        relay = self.enter_context(
            subprocess.Popen([*self.inside(self.hub), *map(str, arguments)], stdout=subprocess.PIPE)
        )
        self.callback(relay.kill)
        assert relay.stdout is not None and relay.stdout.readline(), "the delay did not start"
