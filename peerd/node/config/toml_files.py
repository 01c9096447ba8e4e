"""Reading peers.toml and a site's policy, with errors that name the key."""

import contextlib
import re
import tomllib
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import msgspec

from peerd.core.errors import InputError
from peerd.core.log import get_logger
from peerd.core.text import decode_text
from peerd.core.validation import convert
from peerd.models.families import FAMILIES
from peerd.models.problem import check_fit, declared_by, spelt_out
from peerd.network.address import Address
from peerd.node.config.sections import Config, Document
from peerd.study.policy import Policy
from peerd.tables.codebook.entries import Entry
from peerd.tables.codebook.site_map import Rule, check_map
from peerd.tables.readers.labels import column_key, tidy
from peerd.tables.recipe import Recipe


def load_config(path: Path, policy: Path | None = None, *, fits: bool = True) -> Config:
    """`policy` is the file of this site's own. Only a run that `fits` needs a [problem]."""
    config = parse_config(read_toml(path), path, fits=fits)
    return config if policy is None else with_policy(config, load_policy(policy), policy)


def with_policy(config: Config, policy: Policy, path: Path) -> Config:
    config = replace(config, policy=policy.joined(config.policy), policy_path=path)
    with _naming(path):
        config.wants_masks()
        check_map(policy.map, config.recipe.columns)
        known = [word for at in config.analysts for word in (str(at), config.called(at))]
        for name in map(str, policy.release.analysts or ()):
            if config.analysts and column_key(name) not in map(column_key, known):
                get_logger().warning(
                    f"{path}: release.analysts has {name!r}, which peers.toml lacks"
                )
    return config


def load_codebook(path: Path) -> dict[str, Any]:
    """The [columns] of a file, as it has them."""
    tables = read_toml(path)
    with _naming(path):
        if not tables.get("columns"):
            raise InputError("there is no [columns] table. `peerd codebook FILE` drafts one")
        _check_each(tables, "columns", Entry)
    columns: dict[str, Any] = tables["columns"]
    return columns


def read_toml(path: Path) -> dict[str, Any]:
    try:
        text = decode_text(path.read_bytes(), str(path))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    try:
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}{_hint(text, str(error))}") from error


def load_policy(path: Path) -> Policy:
    return parse_policy(read_toml(path), path)


def parse_policy(tables: dict[str, Any], path: Path) -> Policy:
    """The keys may stand under [privacy], so that the table can be copied from peers.toml."""
    with _naming(path):
        if isinstance(inner := tables.get("privacy"), dict):
            del tables["privacy"]
            if twice := sorted(inner.keys() & tables.keys()):
                raise InputError(f"{twice[0]} is given twice, above [privacy] and under it")
            tables |= inner
        if not tables:  # as a failed copy leaves it; the site would believe itself guarded
            raise InputError("the policy has no settings; add some, or leave out --policy")
        _check_each(tables, "map", Rule)
        return convert(tables, Policy)


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _check_each(tables: dict[str, Any], key: str, kind: type) -> None:
    """Tables by a column's name, which msgspec's own message would leave out."""
    for name, table in tables[key].items() if isinstance(tables.get(key), dict) else ():
        inner = (
            [k for k, v in table.items() if isinstance(v, dict)] if isinstance(table, dict) else []
        )
        if inner := [own for own in inner if own != "values"]:
            raise InputError(f'put a name with a dot in quotes, as [{key}."{name}.{inner[0]}"]')
        convert(table, kind, f"{key}.{name}")


def parse_config(tables: dict[str, Any], path: Path, *, fits: bool = True) -> Config:
    """Validate the tables of a peers.toml at `path`."""
    with _naming(path):
        _check_each(tables, "columns", Entry)
        tables = tables if fits else {"problem": {}, **tables}
        document = convert(tables, Document)
        problem = spelt_out(document.problem, names_model="model" in tables["problem"])
        document = msgspec.structs.replace(document, problem=problem)
        _check_names(document)
        analysts = {peer.id: peer for peer in document.peer if peer.analyst}
        others = tuple(peer for peer in document.peer if not peer.analyst)
        document = msgspec.structs.replace(document, peer=others)
        _check_peers(document)
        recipe = _recipe(document)
        _check_settings(document, recipe)
        addresses = _addresses(document)
    peers = {peer.id: peer for peer in sorted(document.peer, key=lambda peer: peer.id)}
    policy = Policy(masked=False).joined(document.privacy)
    config = Config(
        path, problem, document.solver, document.network, peers, addresses, policy, None, recipe
    )
    config.analysts.update(sorted(analysts.items()))
    with _naming(path):
        config.wants_masks()
    return config


def _hint(text: str, error: str) -> str:
    found = re.search(r"line (\d+)", error)
    line = text.splitlines()[int(found[1]) - 1 :][:1] if found else []
    if any(quote in "".join(line) for quote in "“”‘’"):
        return "; replace the curly quotes with straight ones"
    if "\\" in "".join(line):
        return "; write a path with / or between single quotes"
    return "; the line has a no-break space" if "\u00a0" in "".join(line) else ""


def _check_names(document: Document) -> None:
    ((most_used, count),) = Counter(peer.id for peer in document.peer).most_common(1)
    if count > 1:
        raise InputError(f"the id {most_used} is repeated; each peer needs its own")
    names = Counter(column_key(peer.name or str(peer.id)) for peer in document.peer)
    if "" in names or names.most_common(1)[0][1] > 1:
        name = "" if "" in names else names.most_common(1)[0][0]
        raise InputError(f"the name {name!r} is empty or repeated; each peer needs its own")
    for peer in (peer for peer in document.peer if peer.analyst):
        if key := next((key for key in ("address", "data", "relay") if getattr(peer, key)), None):
            raise InputError(
                f"peer {peer.id} is an analyst, which only dials out; remove its `{key}`"
            )


def _recipe(document: Document) -> Recipe:
    problem, peers = document.problem, sorted(document.peer, key=lambda peer: peer.id)
    sites = {peer.id: tidy(peer.name or str(peer.id)) for peer in peers if not peer.relay}
    return Recipe(problem.formula, problem.derive, tuple(problem.where), document.columns, sites)


def _check_settings(document: Document, recipe: Recipe) -> None:
    problem = document.problem
    check_fit(problem, document.solver, [*recipe.columns, *recipe.derive])
    if problem.model in FAMILIES:
        declared_by(problem, recipe)
    elif recipe.columns:
        raise InputError(f"[columns] has no meaning for {problem.model!r}, which has no table")
    network = document.network
    if network.edges is not None and network.topology is not None:
        raise InputError("network.edges and network.topology are both set; keep one")


def _check_peers(document: Document) -> None:
    relays = [peer for peer in document.peer if peer.relay]
    if len(relays) == len(document.peer):
        raise InputError("every peer is a relay, so there is no data; add a [[peer]] that has some")
    for relay in relays:
        if relay.data is not None:
            raise InputError(
                f"peer {relay.id} is a relay, which holds no data, and yet is given some. Remove "
                "its `data`, or else `relay = true`"
            )
        if document.solver.method == "paper":
            raise InputError(
                f"peer {relay.id} is a relay, and method 'paper' needs data at every peer; choose "
                "another solver.method"
            )
    keyless = [peer.id for peer in document.peer if peer.public_key is None]
    if 0 < len(keyless) < len(document.peer):
        raise InputError(f"peer {keyless[0]} has no public_key; give one to every peer or to none")


def _addresses(document: Document) -> dict[int, Address]:
    addresses: dict[int, Address] = {}
    users: dict[tuple[str, int], int] = {}
    for peer in document.peer:
        if peer.address is None:
            continue
        address = addresses[peer.id] = Address.parse(peer.address, f"peer {peer.id}'s address")
        if address.ip is not None and address.ip.is_unspecified:
            raise InputError(
                f"peer {peer.id}'s address: others cannot dial {address.host}. Give the address "
                f"at which they reach it, and start it with --bind {address.host}"
            )
        for port in (address.port, address.port + 1):
            if (
                other := users.setdefault((str(address.ip or address.host), port), peer.id)
            ) != peer.id:
                raise InputError(
                    f"peers {other} and {peer.id} both use port {port} of {address.host}; "
                    "each peer takes its address's port and the next one"
                )
    if not addresses:
        raise InputError(
            "no peer has an address, so none can be dialled. Give one to a peer that the others "
            "can reach, or add a relay: a [[peer]] with an address and relay = true"
        )
    return addresses
