"""HOST:PORT, for names, IPv4 and IPv6."""

import ipaddress
import re
from typing import NamedTuple

from peerd.core.errors import InputError

_FORM = re.compile(r"(?:\[(?P<v6>[^\]]+)\]|(?P<host>[A-Za-z0-9_.-]+))(?::(?P<port>[0-9]{1,9}))?")


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str, key: str, default_port: int | None = None) -> "Address":
        text = text.strip()
        bare_v6 = default_port is not None and text.count(":") > 1 and "[" not in text
        match = _FORM.fullmatch(f"[{text}]" if bare_v6 else text)
        port = match and (int(match["port"]) if match["port"] else default_port)
        if not match or port is None:
            raise InputError(
                f"{key}: {text!r} is not HOST:PORT, such as 'clinic-a.example:7100' or '[::1]:7100'"
            )
        if not 0 < port < 65535:
            raise InputError(f"{key}: the port of {text!r} must be from 1 to 65534")
        address = cls((match["v6"] or match["host"]).lower(), port)
        if address.ip is None and (match["v6"] or address.host.replace(".", "").isdigit()):
            raise InputError(f"{key}: {address.host!r} is not a valid IP address")
        return address

    @property
    def ip(self) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
        """None for a name that has to be looked up."""
        try:
            return ipaddress.ip_address("127.0.0.1" if self.host == "localhost" else self.host)
        except ValueError:
            return None

    @property
    def is_loopback(self) -> bool:
        return self.ip is not None and self.ip.is_loopback

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"
