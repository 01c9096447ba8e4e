import pytest

from peerd import InputError
from peerd.core.log import get_logger
from peerd.network.address import Address
from peerd.node.config import load_config
from peerd.node.graph import build_graph

PEERS = "".join(f'[[peer]]\nid = {i}\naddress = "127.0.0.1:71{i}0"\n' for i in (1, 2, 3, 4))
PROBLEM = '[problem]\ndata = "shard-{id}.csv"\ntarget = "größe"\n'


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "peers.toml").write_bytes(text.encode(encoding))
    config = load_config(tmp_path / "peers.toml")
    return config, build_graph(config, get_logger())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_however_it_was_saved(tmp_path, encoding, newline):
    config, graph = load(tmp_path, (PROBLEM + PEERS).replace("\n", newline), encoding)
    assert config.problem.target == "größe"
    assert config.data_path(3) == tmp_path / "shard-3.csv"
    assert (config.solver.method, config.solver.bits, config.network.timeout) == ("auto", 4, 300)
    assert graph.is_complete


def test_a_peers_own_keys_override_the_problems(tmp_path):
    own = 'data = "a.csv"\nfile = { decimal = "," }\n'
    config, _ = load(tmp_path, PROBLEM + 'file = { delimiter = ";" }\n' + PEERS + own)
    assert config.data_path(4) == tmp_path / "a.csv"
    assert (config.file_options(4).decimal, config.file_options(4).delimiter) == (",", ";")
    assert config.file_options(1).decimal is None


def test_a_topology_factory_beside_the_file(tmp_path):
    (tmp_path / "json.py").write_text(
        "def hub(ids):\n    return [(ids[-1], i) for i in ids[:-1]]\n"
    )
    _, graph = load(tmp_path, PROBLEM + '[network]\ntopology = "json:hub"\n' + PEERS)
    assert graph.edges() == [(1, 4), (2, 4), (3, 4)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[solver]\ntolerence = 1", "unknown key 'tolerence' in solver; did you mean 'tolerance'"),
        ("bits = 4", r"'bits' in problem; it belongs under \[solver\]"),
        ("[solvr]", "did you mean 'solver'"),
        ("[solver]\nbits = 9", "solver.bits: expected `int` <= 8"),
        ("[solver]\nbits = '4'", "solver.bits: expected `int`, got `str`"),
        ("[solver]\ntolerance = nan", "solver.tolerance"),
        ("[solver]\nstep = inf", "solver.step"),
        ("[solver]\nmethod = 'LBFGS'", "solver.method: .*did you mean 'lbfgs'"),
        ("file = { format = 'cvs' }", "problem.file.format: .*did you mean 'csv'"),
        ("model = 'logistik'", "did you mean 'logistic'"),
        ("model = “ridge”", "line 4.*curly quotes"),
        ("[solver]\nmethod = 'paper'", "needs solver.epsilon"),
        ("[solver]\nmethod = 'paper'\nepsilon = 0\nr = 0.1", "needs r = 0"),
        ("[solver]\nmethod = 'paper'\nepsilon = 1\n[network]\ntopology = 'line'", "solver.zeta"),
        ("[network]\ntopology = 'rign'", "did you mean 'ring'"),
        ("[network]\ntopology = 'nowhere:graph'", "cannot import 'nowhere'"),
        ("[network]\ntopology = 'ring'\nedges = [[1, 2]]", "edges and network.topology"),
        ("[network]\nedges = [[1, 2], [3, 4]]", r"disconnected.*\[1, 2\], \[3, 4\]"),
        ("[network]\nedges = [[1, 9]]", "unknown peer 9"),
        ("[network]\nedges = [[2, 2]]", "self-loop"),
        ("[network]\nedges = [[1, 2, 3]]", r"network.edges\[0\]"),
        ("[[peer]]\nid = 2\naddress = 'a:1'", "id 2 is repeated"),
        ("[[peer]]\nrelay = true", r"\[\[peer\]\] number 1 needs 'id'"),
        ("[[peer]]\nid = 2", "id 2 is repeated"),
        ("[[peer]]\nid = 5\nadress = 'a:1'", "did you mean 'address'"),
        ("[[peer]]\nid = 5\naddress = '0.0.0.0:7000'", "cannot dial 0.0.0.0.*--bind"),
        ("[[peer]]\nid = 5\naddress = '[::]:7000'", "cannot dial ::"),
        ("[[peer]]\nid = 5\naddress = 'localhost:7111'", "peers 5 and 1 both use port 7111"),
        ("[[peer]]\nid = 5\naddress = 'somewhere'", "not HOST:PORT"),
        ("[[peer]]\nid = 5\naddress = 'a:65535'", "from 1 to 65534"),
        ("[[peer]]\nid = 5\naddress = 'a:1'\npublic_key = 'k'", "peer 1 has no public_key"),
    ],
)
def test_mistakes_are_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message) as caught:
        load(tmp_path, f"{PROBLEM}{text}\n{PEERS}")
    assert "peers.toml" in str(caught.value)


@pytest.mark.parametrize("text", ["a.example:1", "[::1]:7100", "127.0.0.2:80"])
def test_an_address_prints_as_it_was_written(text):
    assert str(Address.parse(text, "address")) == text
