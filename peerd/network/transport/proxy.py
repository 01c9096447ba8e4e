"""Asking a SOCKS5 or HTTP proxy for a connection. The proxy looks up the neighbour's name.

No message here quotes the URL, the password or the proxy's own words, which might repeat it.
"""

import base64
import contextlib
import http
import os
import re
import socket
import time
import urllib.parse
from dataclasses import dataclass, field
from pathlib import Path

from peerd.core.errors import InputError
from peerd.core.text import decode_text
from peerd.network.address import Address
from peerd.network.links import Trouble

PASSWORD_VARIABLE = "PEERD_PROXY_PASSWORD"

_URL = re.compile(r"(socks5h?|http)://(?:(.*)@)?([^@/]*)/?", re.IGNORECASE | re.DOTALL)
_HOW = f"Put it in {PASSWORD_VARIABLE}, or in a file named by --proxy-password-file"
_LONGEST_HEADER, _MOST_INTERIM_REPLIES = 2**14, 16
_HEADER_ENDS = (b"\n\r\n", b"\n\n")
_OTHER_SCHEMES = ("NTLM", "Negotiate", "Kerberos", "Digest", "Bearer")  # named in our own words
_SOCKS_REPLIES = {  # RFC 1928, section 6
    1: "general failure",
    2: "not allowed by its rules",
    3: "network unreachable",
    4: "host unreachable",
    5: "connection refused",
    6: "timed out",
    7: "command not supported",
    8: "address type not supported",
}


class ProxyError(Exception):
    def __init__(self, trouble: Trouble) -> None:
        super().__init__(trouble.reason)
        self.trouble = trouble


@dataclass(frozen=True)
class Proxy:
    scheme: str
    address: Address
    user: str | None = None
    password: str | None = field(default=None, repr=False)

    def __str__(self) -> str:
        return f"{self.scheme}://{self.address}"

    def connect(self, target: Address, timeout_s: float) -> socket.socket:
        """A blocking socket whose next byte is the target's first. Raises ProxyError."""
        ask = self._ask_http if self.scheme == "http" else self._ask_socks
        try:
            connection = ask(target, timeout_s)
        except TimeoutError:
            raise ProxyError(self.silence(target)) from None
        except (socket.gaierror, UnicodeError):
            raise self._error("cannot be reached: its name does not resolve") from None
        except (ConnectionResetError, BrokenPipeError):
            raise self._gibberish() from None
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno else "no connection"
            raise self._error(f"cannot be reached: {cause}") from error
        connection.settimeout(None)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return connection

    def silence(self, target: Address) -> Trouble:
        return self._error(f"does not answer: it is stuck, or gets no answer from {target}").trouble

    def emptiness(self, target: Address) -> Trouble:
        return self._error(f"connects to {target}, but passes nothing from there").trouble

    def _ask_socks(self, target: Address, timeout_s: float) -> socket.socket:
        import python_socks
        from python_socks.sync import Proxy as Client

        kind = python_socks.ProxyType.SOCKS5
        client = Client(kind, *self.address, self.user, self.password, rdns=True)
        try:
            return client.connect(*target, timeout=timeout_s)
        except python_socks.ProxyTimeoutError:  # no TimeoutError in its older releases
            raise TimeoutError from None
        except python_socks.ProxyConnectionError as error:
            raise error.__cause__ or error from None
        except python_socks.ProxyError as error:
            if error.error_code in _SOCKS_REPLIES:
                raise self._refusal(target, _SOCKS_REPLIES[error.error_code]) from None
            # The library tells these apart by their text alone.
            if re.search("No acceptable auth|authentication (failure|response)", str(error)):
                raise self._wants_password() from None
            raise self._gibberish() from None

    def _ask_http(self, target: Address, timeout_s: float) -> socket.socket:
        """python-socks reads past the header, and would swallow a greeting that comes with it."""
        request = f"CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n"
        if self.user is not None:
            token = base64.b64encode(f"{self.user}:{self.password}".encode()).decode()
            request += f"Proxy-Authorization: Basic {token}\r\n"
        deadline = time.monotonic() + timeout_s
        with contextlib.ExitStack() as unless_done:
            connection = unless_done.enter_context(
                socket.create_connection(self.address, timeout_s)
            )
            connection.sendall(f"{request}\r\n".encode())
            code, header = self._final_reply(connection, deadline)
            if code in (401, 407):
                offered = _offered_schemes(header)
                if offered and b"basic" not in offered:
                    raise self._lacks_scheme(offered)
                raise self._wants_password()
            if code // 100 != 2:
                phrases = {status.value: status.phrase for status in http.HTTPStatus}
                raise self._refusal(target, f"{code} {phrases.get(code, '')}".strip())
            unless_done.pop_all()
        return connection

    def _final_reply(self, connection: socket.socket, deadline: float) -> tuple[int, bytes]:
        """The code and header that follow any interim replies (RFC 9110, section 15.2)."""
        for _ in range(_MOST_INTERIM_REPLIES + 1):
            header = b""
            while not header.endswith(_HEADER_ENDS) and len(header) < _LONGEST_HEADER:
                connection.settimeout(max(deadline - time.monotonic(), 0.001))
                if not (byte := connection.recv(1)):
                    break
                header += byte
            if not (line := re.match(rb"HTTP/1\.\d +(\d{3})", header)):
                break
            # A refusal stands even if it is cut short. After any other, we would lose our place.
            if (code := int(line[1])) < 300 and not header.endswith(_HEADER_ENDS):
                break
            if code // 100 != 1:
                return code, header
        raise self._gibberish()

    def _refusal(self, target: Address, cause: str) -> ProxyError:
        return self._error(
            f"refuses to connect to {target}: {cause}. Is the peer running, and does the proxy "
            "allow that host and port?"
        )

    def _wants_password(self) -> ProxyError:
        if self.user is not None:
            return self._error("rejects our user name or password", ours=True)
        return self._error(
            f"wants a password. {_HOW}, and give the user as {self.scheme}://USER@{self.address}",
            ours=True,
        )

    def _lacks_scheme(self, offered: set[bytes]) -> ProxyError:
        names = [name for name in _OTHER_SCHEMES if name.lower().encode() in offered]
        names += ["an unknown scheme"] * (len(names) < len(offered))
        return self._error(
            f"takes a login only by {' or '.join(names)}, and peerd has only Basic. Ask its "
            "administrator to allow Basic or to exempt this machine, or point --proxy at a local "
            "proxy that logs in for you",
            ours=True,
        )

    def _gibberish(self) -> ProxyError:
        kind = "an HTTP" if self.scheme == "http" else "a SOCKS5"
        return self._error(f"hangs up or answers nonsense: is it {kind} proxy that serves us?")

    def _error(self, what: str, *, ours: bool = False) -> ProxyError:
        return ProxyError(Trouble(f"the proxy {self} {what}", ours))


def _offered_schemes(header: bytes) -> set[bytes]:
    """In lower case. Commas part both challenges and their parameters (RFC 9110, section 11)."""
    unfolded = re.sub(rb"\r?\n[ \t]+", b" ", header.lower())
    return {
        words[0]
        for value in re.findall(rb"\n(?:proxy|www)-authenticate:(.*)", unfolded)
        for item in re.sub(rb'"(?:\\.|[^"\\])*"?', b"", value).split(b",")
        if (words := item.replace(b"=", b" = ").split()) and words[1:2] != [b"="]
    }


def load_proxy(url: str | None, password_file: Path | None = None) -> Proxy | None:
    """Variables such as `https_proxy` are never read: a proxy is used only when asked for."""
    if url is None:
        if password_file is not None:
            raise InputError("--proxy-password-file goes with --proxy")
        return None
    match, address = _URL.fullmatch(url.strip()), None
    with contextlib.suppress(InputError):
        address = Address.parse(match[3], "--proxy") if match else None
    if match is None or address is None:
        raise InputError("--proxy must be socks5://[USER@]HOST:PORT or http://[USER@]HOST:PORT")
    scheme, user = match[1].lower().replace("5h", "5"), urllib.parse.unquote(match[2] or "")
    if ":" in user:
        raise InputError(f"--proxy holds a password, which every user can see there. {_HOW}")
    if not user:
        if password_file is not None:
            raise InputError(f"a password needs a user, as in --proxy {scheme}://USER@{address}")
        return Proxy(scheme, address)
    password = _read(password_file) if password_file else os.environ.get(PASSWORD_VARIABLE)
    if not password:
        raise InputError(f"--proxy names a user, and there is no password. {_HOW}")
    if not (user + password).isprintable():
        raise InputError("the proxy's user name and password must each be one line of text")
    if scheme == "socks5" and not (
        (user + password).isascii() and max(len(user), len(password)) <= 255
    ):
        raise InputError("a SOCKS5 user name or password must be at most 255 ASCII characters")
    return Proxy(scheme, address, user, password)


def _read(path: Path) -> str:
    try:
        return decode_text(path.read_bytes(), str(path)).rstrip("\r\n")
    except OSError as error:
        raise InputError(f"cannot read the proxy's password {path}: {error.strerror}") from error
    except InputError:  # its message could quote the password
        raise InputError(f"the proxy's password {path} is not text") from None
