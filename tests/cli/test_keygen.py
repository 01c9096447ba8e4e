import tomllib

import pytest
import zmq

from peerd.cli.main import main
from peerd.network.transport.keys import read_secret


@pytest.mark.parametrize(
    ("flags", "name"),
    [([], "peer.key"), (["--id", "0"], "keys/peer-0.key"), (["--key", "a/b.key"], "a/b.key")],
)
def test_it_prints_the_public_half_only_and_keeps_a_key(tmp_path, monkeypatch, capsys, flags, name):
    monkeypatch.chdir(tmp_path)
    assert main(["keygen", *flags]) == 0
    secret, (out, err) = read_secret(tmp_path / name), capsys.readouterr()
    assert tomllib.loads(out) == {"public_key": zmq.curve_public(secret).decode()}
    assert name in err
    assert secret.decode() not in out + err

    assert main(["keygen", *flags]) == 2
    assert capsys.readouterr().out == ""
    assert read_secret(tmp_path / name) == secret
