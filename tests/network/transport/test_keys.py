import os
import stat

import pytest
import zmq

from peerd.core.errors import InputError
from peerd.network.address import Address
from peerd.network.transport.keys import create_key, read_secret
from peerd.node.config import parse_config
from peerd.node.site import load_keys


def configured(folder, keys=(None, None), host="127.0.0.1", **network):
    peers = [
        {"id": peer, "address": f"{host}:{7100 + 2 * peer}", "public_key": key}
        for peer, key in enumerate(keys, 1)
    ]
    return parse_config({"problem": {}, "network": network, "peer": peers}, folder / "peers.toml")


@pytest.fixture
def public(tmp_path):
    return [create_key(tmp_path / f"keys/peer-{peer}.key") for peer in (1, 2)]


def test_a_key_is_private_whatever_the_umask(tmp_path):
    path, before = tmp_path / "keys/a.key", os.umask(0)
    try:
        public = create_key(path)
    finally:
        os.umask(before)
    assert [stat.S_IMODE(p.stat().st_mode) for p in (path, path.parent)] == [0o600, 0o700]
    assert zmq.curve_public(read_secret(path)).decode() == public


def test_a_key_is_not_written_through_a_link(tmp_path):
    (tmp_path / "a.key").symlink_to(tmp_path / "elsewhere")
    with pytest.raises(InputError, match="never overwritten"):
        create_key(tmp_path / "a.key")
    assert not (tmp_path / "elsewhere").exists()


def test_loaded_keys_do_not_print_the_secret(tmp_path, public):
    keys = load_keys(configured(tmp_path, public), 1, None, None)
    assert keys.public == {1: public[0].encode(), 2: public[1].encode()}
    assert keys.secret.decode() not in repr(keys)


def test_a_key_that_anyone_can_read_gets_a_warning(tmp_path, public, caplog):
    for mode, warned in ((0o440, False), (0o644, True)):
        (tmp_path / "keys/peer-1.key").chmod(mode)
        load_keys(configured(tmp_path, public), 1, None, None)
        assert ("every user can read" in caplog.text) == warned


@pytest.mark.parametrize(
    "damage",
    [
        lambda key: b"",
        lambda key: key[:-3],
        lambda key: key[:-3] + b'"\n',
        lambda key: key[:-12] + b"\x81\x8d" + key[-12:],
        lambda key: key[:-12] + b"\0" + key[-12:],
    ],
)
def test_a_damaged_key_is_refused_without_being_quoted(tmp_path, public, damage):
    path = tmp_path / "keys/peer-1.key"
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError) as raised:
        load_keys(configured(tmp_path, public, insecure=True), 1, None, None)
    assert str(raised.value) == f"{path} is not a peerd secret key; `peerd keygen` makes one"


@pytest.mark.parametrize(
    ("name", "message"),
    [("absent.key", "cannot read"), ("keys", "cannot read"), ("keys/peer-2.key", "it is peer 2's")],
)
def test_no_fallback_to_plaintext_even_where_that_is_allowed(tmp_path, public, name, message):
    with pytest.raises(InputError, match=message):
        load_keys(configured(tmp_path, public, insecure=True), 1, tmp_path / name, None)


@pytest.mark.parametrize("other", ["", "short", "~" * 40, "#" * 40, "é" * 40])
def test_a_bad_public_key(tmp_path, public, other):
    with pytest.raises(InputError, match="peer 2's public_key is not"):
        load_keys(configured(tmp_path, [public[0], other]), 1, None, None)


def test_a_shared_public_key(tmp_path, public):
    with pytest.raises(InputError, match="peers 1 and 2 share"):
        load_keys(configured(tmp_path, public[:1] * 2), 1, None, None)


@pytest.mark.parametrize("host", ["127.0.0.2", "localhost", "[::1]"])
def test_plaintext_on_loopback(tmp_path, host):
    assert load_keys(configured(tmp_path, host=host), 1, None, None) is None
    with pytest.raises(InputError, match="--key was given"):
        load_keys(configured(tmp_path, host=host), 1, tmp_path / "a.key", None)


@pytest.mark.parametrize(
    ("host", "bind"),
    [("192.0.2.1", None), ("a.invalid", None), ("127.0.0.1", Address("0.0.0.0", 7100))],
)
def test_plaintext_elsewhere_must_be_asked_for(tmp_path, host, bind):
    with pytest.raises(InputError, match="insecure = true"):
        load_keys(configured(tmp_path, host=host), 1, None, bind)
    assert load_keys(configured(tmp_path, host=host, insecure=True), 1, None, bind) is None
