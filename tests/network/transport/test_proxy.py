"""What is said of a proxy that does not serve, and of a bad --proxy."""

import asyncio
import base64
import contextlib
import socket

import pytest

import peerd
from peerd.cli.main import main
from peerd.core.errors import InputError
from peerd.network.address import Address
from peerd.network.transport.ports import reserve_ports
from peerd.network.transport.proxy import PASSWORD_VARIABLE, ProxyError, load_proxy
from peerd.node.config import load_config
from peerd.node.site import Site
from peerd.node.startup import open_peer
from tests.support import problems

SECRET = "s3cret"
TARGET = Address("hub.invalid", 7100)
INTERIM = b"HTTP/1.1 100 Continue\r\n\r\n"


def challenge(*values):
    fields = b"".join(b"Proxy-Authenticate: %b\r\n" % value for value in values)
    return b"HTTP/1.1 407 No\r\n%b\r\n" % fields


@contextlib.asynccontextmanager
async def scripted(*replies):
    """A proxy that answers each request with the next reply, hangs up at None, and then waits."""
    requests, writers = [], []

    async def serve(reader, writer):
        writers.append(writer)
        for reply in replies:
            requests.append(await reader.read(1000))
            writer.close() if reply is None else writer.write(reply)

    server = await asyncio.start_server(serve, "127.0.0.1", 0)
    try:
        yield f"127.0.0.1:{server.sockets[0].getsockname()[1]}", requests
    finally:
        for end in (server, *writers):
            end.close()


@pytest.fixture(autouse=True)
def password(monkeypatch):
    monkeypatch.setenv(PASSWORD_VARIABLE, SECRET)


@pytest.mark.parametrize(
    ("scheme", "replies", "sent"),
    [
        ("http", [b"HTTP/1.0 200 OK\r\nVia: x\r\n\r\nhello"], base64.b64encode(b"a@b:s3cret")),
        (
            "http",
            [INTERIM + b"HTTP/1.1 103 Hints\nLink: x\n\nHTTP/1.1 200 OK\r\n\r\nhello"],
            b"Basic",
        ),
        ("socks5", [b"\5\2", b"\1\0", b"\5\0\0\1" + bytes(6) + b"hello"], b"\3a@b\6s3cret"),
    ],
)
async def test_the_proxy_gets_the_name_and_an_early_greeting_is_kept(scheme, replies, sent):
    async with scripted(*replies) as (address, requests):
        proxy = load_proxy(f"{scheme}://a%40b@{address}")
        with await asyncio.to_thread(proxy.connect, TARGET, 60) as connection:
            assert connection.recv(100) == b"hello"
    assert b"hub.invalid" in requests[-1] and sent in b"".join(requests)
    assert SECRET not in f"{proxy} {proxy!r}"


@pytest.mark.parametrize(
    ("prefix", "replies", "cause", "is_final"),
    [
        ("http://", [b"HTTP/1.1 407 No\r\n\r\n"], "wants a password", True),
        ("http://me@", [b"HTTP/1.1 407 s3cret\r\n\r\n"], "rejects our user name or password", True),
        ("http://", [b"HTTP/1.1 403 s3cret\r\n\r\n"], "hub.invalid:7100: 403 Forbidden", False),
        ("http://", [b"SSH-2.0\r\n\r\n"], "is it an HTTP proxy", False),
        ("http://", [INTERIM + b"HTTP/1.1 403 No\r\n\r\n"], "403 Forbidden", False),
        ("http://", [INTERIM * 17], "answers nonsense", False),
        ("http://", [b"HTTP/1.1 100 " + b"x" * 2**14], "answers nonsense", False),
        ("http://", [b"HTTP/1.1 200 " + b"x" * 2**14], "answers nonsense", False),
        ("http://", [INTERIM + challenge(b"NTLM")], "only by NTLM, and .* administrator", True),
        ("http://me@", [challenge(b"Negotiate YQ==", b"ntlm")], "by NTLM or Negotiate,", True),
        (
            "http://me@",
            [challenge(b"Negotiate,\r\n NTLM").lower().replace(b"http", b"HTTP")],
            "by NTLM or Negotiate,",
            True,
        ),
        ("http://me@", [challenge(b'Digest realm="a\\", Basic b", basic = 1')], "by Digest,", True),
        ("http://me@", [challenge(b"s3cret", b"\x1b[2J\xff" * 999)], "by an unknown scheme,", True),
        ("http://me@", [challenge(b'NTLM, BASIC realm="x"')], "rejects our user name", True),
        ("http://", [challenge(b"NTLM", b"Basic realm=x")], "wants a password", True),
        ("http://", [None], "hangs up", False),
        ("http://", [], "does not answer", False),
        ("socks5://", [b"\5\xff"], "wants a password", True),
        ("socks5://me@", [b"\5\2", b"\1\1"], "rejects our user name or password", True),
        ("socks5://", [b"\5\0", b"\5\2\0\1" + bytes(6)], "not allowed by its rules", False),
        ("socks5://", [b"HTTP/1.1 400 Bad\r\n\r\n"], "is it a SOCKS5 proxy", False),
        ("socks5://", [None], "hangs up", False),
        ("socks5://", [], "does not answer", False),
    ],
)
async def test_a_failure_is_named(prefix, replies, cause, is_final):
    async with scripted(*replies) as (address, _):
        with pytest.raises(ProxyError, match=f"the proxy .*{address} .*{cause}") as caught:
            timeout_s = 60 if replies else 0.05
            await asyncio.to_thread(load_proxy(prefix + address).connect, TARGET, timeout_s)
    assert caught.value.trouble.ours == is_final and SECRET not in str(caught.value)
    assert str(caught.value).isprintable() and len(str(caught.value)) < 300


@pytest.mark.parametrize("scheme", ["http", "socks5"])
def test_a_proxy_that_is_not_there(scheme, monkeypatch):
    def unknown(*_):
        raise socket.gaierror(socket.EAI_NONAME, "unknown")

    with (
        reserve_ports(1) as (port,),
        pytest.raises(ProxyError, match="reached: Connection refused"),
    ):
        load_proxy(f"{scheme}://127.0.0.1:{port}").connect(TARGET, 60)
    monkeypatch.setattr(socket, "getaddrinfo", unknown)
    with pytest.raises(ProxyError, match="its name does not resolve"):
        load_proxy(f"{scheme}://proxy.invalid:1080").connect(TARGET, 60)


@pytest.mark.parametrize(
    ("replies", "timeout_s", "cause"),
    [
        ([b"HTTP/1.1 407 No\r\n\r\n"], 300, "wants a password"),
        ([challenge(b"NTLM")], 300, "only by NTLM"),
        ([b"HTTP/1.1 403 No\r\n\r\n"], 1, "403 Forbidden"),
        ([b"HTTP/1.1 200 OK\r\n\r\n"], 1, "passes nothing"),
        ([], 1, "does not answer"),
    ],
)
async def test_a_run_ends_by_naming_the_proxy(site, replies, timeout_s, cause):
    config = load_config(site.configure(2, {"model": "quadratic"}, network={"timeout": timeout_s}))
    async with scripted(*replies) as (address, _):
        own = Site(data=problems.quadratics(1)[0], proxy=f"http://{address}")
        with open_peer(config, 2, own) as peer, pytest.raises(peerd.PeerLostError, match=cause):
            await peer.run()


async def test_the_check_names_a_scheme_that_peerd_lacks(site, capsys):
    problems.write_quadratics(site.folder, problems.quadratics(2))
    path = site.configure(2, {"model": "quadratic", "data": "shard-{id}.npz"})
    async with scripted(challenge(b"NTLM")) as (address, _):
        command = ["check", "--id", "2", "--peers", str(path), "--proxy", f"http://me@{address}"]
        assert await asyncio.to_thread(main, command) == 3
    printed = " ".join("".join(capsys.readouterr()).split())
    assert "only by NTLM" in printed and "rejects" not in printed


async def test_no_proxy_is_used_unless_asked_for(site, monkeypatch):
    path, parts = site.configure(2, {"model": "quadratic"}), problems.quadratics(2)
    async with scripted(None) as (address, requests):
        for name in ("all_proxy", "http_proxy", "https_proxy", "ALL_PROXY", "HTTPS_PROXY"):
            monkeypatch.setenv(name, f"http://{address}")
        await asyncio.gather(*(peerd.run_peer_async(path, i, data=parts[i - 1]) for i in (1, 2)))
    assert not requests


def test_the_password_file_comes_before_the_environment(tmp_path):
    (tmp_path / "password").write_bytes(b" from a file\r\n")
    assert load_proxy("SOCKS5H://me@[::1]:1/", tmp_path / "password").password == " from a file"


@pytest.mark.parametrize(
    ("url", "text", "message"),
    [
        ("http://me:s3cret@proxy.invalid:1", None, "holds a password"),
        ("https://me:s3cret@proxy.invalid:1", None, "must be socks5://"),
        ("http://me:s3cret", None, "must be socks5://"),
        ("proxy.invalid:1", None, "must be socks5://"),
        ("http://proxy.invalid", None, "must be socks5://"),
        ("http://proxy.invalid:1", b"s3cret", "needs a user"),
        (None, b"s3cret", "goes with --proxy"),
        ("http://me@proxy.invalid:1", b"\n", "there is no password"),
        ("http://me@proxy.invalid:1", b"s3cret\nmore", "one line"),
        ("socks5://me@proxy.invalid:1", b"s3cret" * 50, "at most 255"),
    ],
)
def test_a_mistake_never_shows_the_password(tmp_path, url, text, message):
    if text is not None:
        (tmp_path / "password").write_bytes(text)
    with pytest.raises(InputError, match=message) as caught:
        load_proxy(url, text and tmp_path / "password")
    assert SECRET not in str(caught.value)
