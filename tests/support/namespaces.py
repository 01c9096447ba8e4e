"""Test hosts in network namespaces. Nothing is added to this machine's own network."""

import contextlib
import secrets
import shutil
import subprocess

import pytest

# `ip netns exec` gives each command its own mounts, so only that command sees these. With
# "files" as the only source of names, no look-up goes to a name server.
_WITH_OWN_NAMES = (
    'mount --bind "$0/hosts" /etc/hosts && '
    'mount --bind "$0/nsswitch.conf" /etc/nsswitch.conf && exec "$@"'
)


class Host:
    def __init__(self, namespace, names_folder):
        self.namespace, self._names_folder = namespace, names_folder

    def command(self, *arguments):
        """The command line that runs `arguments` on this host, under the same process id."""
        wrapper = ["sh", "-c", _WITH_OWN_NAMES, self._names_folder]
        return ["ip", "netns", "exec", self.namespace, *map(str, [*wrapper, *arguments])]

    def ip(self, *lines):
        """Run `ip` commands here, such as "link set eth0 down", and return their output."""
        return _run(["ip", "-n", self.namespace, "-batch", "-"], "\n".join(lines))

    def drop_packets_over(self, size):
        """Of those that arrive here, with no word to their sender."""
        self.chain("narrow", f"type filter hook input priority 0; meta length > {size} drop;")

    def accept_only(self, *ports):
        """Drop the first packet of every other connection from outside."""
        allowed = "".join(f"tcp dport {port} accept; " for port in ports)
        rules = f"iif lo accept; {allowed}tcp flags & (syn|ack) == syn drop;"
        self.chain("ports", f"type filter hook input priority 0; {rules}")

    def chain(self, name, rules):
        if shutil.which("nft") is None:
            pytest.skip("packet filters need the `nft` command of nftables")
        with _skipping("packet filters"):
            text = f"table inet f {{ chain {name} {{ {rules} }}; }}\n"
            _run(self.command("nft", "-f", "-"), text)

    def sysctl(self, name, value):
        _run(self.command("sh", "-c", f"echo {value} > /proc/sys/{name.replace('.', '/')}"))


class Namespaces(contextlib.ExitStack):
    """Makes hosts, and removes them at the end. Skips the test where that is not allowed."""

    def __init__(self, folder):
        super().__init__()
        self._prefix, self._count = f"peerd-{secrets.token_hex(4)}", 0
        self._folder = folder / self._prefix
        self._folder.mkdir()
        (self._folder / "nsswitch.conf").write_text("passwd: files\ngroup: files\nhosts: files\n")
        self.name("localhost", "127.0.0.1")

    def host(self):
        """A host with nothing but loopback."""
        if shutil.which("ip") is None:
            pytest.skip("network namespaces need the `ip` command of iproute2")
        self._count += 1
        host = Host(f"{self._prefix}-{self._count}", self._folder)
        with _skipping("network namespaces"):
            _run(["ip", "netns", "add", host.namespace])
            self.callback(_run, ["ip", "netns", "delete", host.namespace])
            if self._count == 1:
                _run(host.command("true"))
        host.ip("link set lo up")
        return host

    def lan(self, addresses):
        """A host for each address, such as "10.0.0.1/24", whose eth0 is on a common bridge."""
        switch, hosts = self.host(), []
        with _skipping("bridges"):
            switch.ip("link add bridge0 type bridge", "link set bridge0 up")
        for number, address in enumerate(addresses):
            hosts.append(host := self.host())
            _pair(switch, f"port{number}", host, "eth0")
            switch.ip(f"link set port{number} master bridge0 up")
            _raise(host, "eth0", address)
        return hosts

    def cable(self, device, one, one_address, other, other_address):
        """Join two hosts directly. `device` is the interface's name at both ends."""
        _pair(one, device, other, device)
        _raise(one, device, one_address)
        _raise(other, device, other_address)

    def behind(self, gateway, network, *, masquerade=True):
        """A host on a network of its own, such as "192.168.1", with `gateway` at its address 1.

        Without `masquerade`, the gateway forwards nothing, and only a proxy on it leads out.
        """
        host, device = self.host(), f"in{self._count}"
        self.cable(device, gateway, f"{network}.1/24", host, f"{network}.2/24")
        if masquerade:
            host.ip(f"route add default via {network}.1")
            gateway.sysctl("net.ipv4.ip_forward", 1)
            rule = f"iifname {device} oifname eth0 masquerade;"
            gateway.chain(f"nat_{device}", f"type nat hook postrouting priority 100; {rule}")
            # As a real NAT does, it drops the packets of a connection that it does not know.
            gateway.sysctl("net.netfilter.nf_conntrack_tcp_loose", 0)
            rules = "ct state invalid drop; iifname eth0 ct state new drop;"
            gateway.chain(f"guard_{device}", f"type filter hook forward priority 0; {rules}")
        return host

    def name(self, name, address):
        """Make a name resolve on every host, also for commands that are running."""
        with (self._folder / "hosts").open("a") as hosts:
            hosts.write(f"{address} {name}\n")


def _pair(one, device, other, other_device):
    with _skipping("virtual Ethernet devices"):
        one.ip(f"link add {device} type veth peer name {other_device} netns {other.namespace}")


def _raise(host, device, address):
    at_once = " nodad" if ":" in address else ""
    host.ip(f"address add {address} dev {device}{at_once}", f"link set {device} up")


@contextlib.contextmanager
def _skipping(what):
    try:
        yield
    except OSError as error:
        pytest.skip(f"{what} are not allowed here: {error}")


def _run(command, text=""):
    done = subprocess.run(command, input=text, capture_output=True, text=True)
    if done.returncode:
        raise OSError(f"{' '.join(command[:4])}: {done.stderr.strip()}")
    return done.stdout
