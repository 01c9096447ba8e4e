import stat

import pytest

from peerd.cli.main import main
from peerd.node.config import load_config
from peerd.node.site import load_keys

HOSTS = "a.invalid:7100, 192.0.2.1:7100,[2001:db8::1]:7200"


def init(folder, *flags, hosts=HOSTS):
    return main(["init", str(folder), "--hosts", hosts, "--data", "shard-{id}.csv", *flags])


def test_it_writes_a_file_and_keys_that_belong_together(tmp_path, capsys):
    assert init(tmp_path / "new/fit", "--target", 'a "b"\\ é', "--model", "ridge") == 0
    config, printed = load_config(tmp_path / "new/fit/peers.toml"), capsys.readouterr().out
    assert (config.problem.model, config.problem.target) == ("ridge", 'a "b"\\ é')
    assert ",".join(map(str, config.addresses.values())) == HOSTS.replace(" ", "")
    for peer in (1, 2, 3):
        secret = load_keys(config, peer, None, None).secret.decode()
        assert secret not in printed + config.path.read_text()
        assert stat.S_IMODE((config.folder / f"keys/peer-{peer}.key").stat().st_mode) == 0o600
        for text in (f"keys/peer-{peer}.key", f"shard-{peer}.csv", f"peerd --id {peer} --peers"):
            assert text in printed


def test_the_ids_may_start_at_zero(tmp_path):
    assert init(tmp_path, "--first-id", "0") == 0
    assert list(load_keys(load_config(tmp_path / "peers.toml"), 0, None, None).public) == [0, 1, 2]


@pytest.mark.parametrize("name", ["peers.toml", "keys/peer-3.key"])
def test_it_overwrites_nothing(tmp_path, capsys, name):
    (path := tmp_path / name).parent.mkdir(exist_ok=True)
    path.write_text("mine")
    assert init(tmp_path) == 2
    assert f"{name} exists already" in capsys.readouterr().err
    assert [file.read_text() for file in tmp_path.rglob("*.*")] == ["mine"]


@pytest.mark.parametrize(
    ("hosts", "flags", "message"),
    [
        (",", [], "--hosts needs"),
        ("a.invalid", [], "--hosts: 'a.invalid' is not HOST:PORT"),
        ("a.invalid:7100,a.invalid:7101", [], "both use port 7101"),
        ("0.0.0.0:7100", [], "--bind"),
        (HOSTS, ["--relay"], "every host is a relay"),
        (HOSTS, ["--outbound", "-1"], "--outbound must be"),
        (HOSTS, ["--outbound", "10000000000"], "at most 1024"),
        (HOSTS, ["--model", "logistc"], "did you mean 'logistic'"),
    ],
)
def test_a_mistake_writes_nothing(tmp_path, capsys, hosts, flags, message):
    assert init(tmp_path / "fit", *flags, hosts=hosts) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "fit").exists()


def test_relays_take_the_first_ids_and_each_machine_is_told_its_port(tmp_path, capsys):
    assert init(tmp_path, "--relay", "--outbound", "2", hosts="a.invalid:443,b.invalid:7100") == 0
    config = load_config(tmp_path / "peers.toml")
    assert (list(config.addresses), config.sites) == ([1, 2], [3, 4])
    _, first, second, *sites, _ = capsys.readouterr().out.split("\n\n")
    assert "TCP port 443 " in first and "TCP port 7100 " in second and "shard" not in first
    for peer, text in zip(config.sites, sites, strict=True):
        assert "no port; it only dials out, to a.invalid:443, b.invalid:7100" in text
        assert f"shard-{peer}.csv" in text and load_keys(config, peer, None, None)
