"""Reading peers.toml and a site's policy, with errors that name the key."""

import contextlib
import difflib
import re
import tomllib
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from msgspec import inspect

from peerd.core.errors import InputError
from peerd.core.text import decode_text, suggestion
from peerd.models.problem import check_fit
from peerd.network.address import Address
from peerd.node.config.sections import Config, Document
from peerd.study.policy import Policy

T = TypeVar("T")


def load_config(path: Path, policy: Path | None = None) -> Config:
    """`policy` is the file of this site's own."""
    config = parse_config(_read_toml(path), path)
    if policy is None:
        return config
    config = replace(config, policy=_load_policy(policy).joined(config.policy), policy_path=policy)
    with _naming(policy):
        config.wants_masks()
    return config


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        text = decode_text(path.read_bytes(), str(path))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    try:
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}{_hint(text, str(error))}") from error


def _load_policy(path: Path) -> Policy:
    """The keys may stand under [privacy], so that the table can be copied from peers.toml."""
    tables = _read_toml(path)
    with _naming(path):
        if isinstance(inner := tables.get("privacy"), dict):
            del tables["privacy"]
            if twice := sorted(inner.keys() & tables.keys()):
                raise InputError(f"{twice[0]} is given twice, above [privacy] and under it")
            tables |= inner
        if not tables:  # as a failed copy leaves it; the site would believe itself guarded
            raise InputError("the policy has no settings; add some, or leave out --policy")
        return _convert(tables, Policy)


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _convert(tables: dict[str, Any], kind: type[T]) -> T:
    try:
        return msgspec.convert(tables, kind)
    except msgspec.ValidationError as error:
        raise InputError(_explain(str(error), kind)) from error


def parse_config(tables: dict[str, Any], path: Path) -> Config:
    """Validate the tables of a peers.toml at `path`."""
    with _naming(path):
        document = _convert(tables, Document)
        _check_settings(document)
        _check_peers(document)
        addresses = _addresses(document)
    peers = {peer.id: peer for peer in sorted(document.peer, key=lambda peer: peer.id)}
    policy = Policy(masked=False).joined(document.privacy)
    config = Config(
        path, document.problem, document.solver, document.network, peers, addresses, policy
    )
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


def _keys(kind: inspect.Type, prefix: str = "") -> Iterator[tuple[str, inspect.Type]]:
    """Every key's full name and type."""
    if isinstance(kind, inspect.VarTupleType):
        yield from _keys(kind.item_type, prefix)
    elif isinstance(kind, inspect.UnionType):
        for option in kind.types:
            yield from _keys(option, prefix)
    elif isinstance(kind, inspect.StructType):
        for field in kind.fields:
            yield prefix + field.name, field.type
            yield from _keys(field.type, f"{prefix}{field.name}.")


def _explain(message: str, kind: type) -> str:
    """Put one of msgspec's messages in the words of a TOML file."""
    message, _, at = message.partition(" - at `$.")
    at = at.rstrip("`")
    name = re.sub(r"\[\d+\]", "", at)
    where = re.sub(r"^peer\[(\d+)\]", lambda m: f"[[peer]] number {int(m[1]) + 1}", at)
    keys = dict(_keys(inspect.type_info(kind)))
    if unknown := re.match(r"Object contains unknown field `(.*)`", message, re.DOTALL):
        split = [key.rpartition(".")[::2] for key in keys]
        homes = {key: table for table, key in reversed(split) if table}
        here = [key for table, key in split if table == name]
        advice = suggestion(unknown[1], here)
        near = difflib.get_close_matches(unknown[1], [*here, *homes], 1, cutoff=0.8)
        if near and near[0] not in here:
            guess = "" if near[0] == unknown[1] else f"did you mean {near[0]!r}? "
            advice = f"{guess}it belongs under [{homes[near[0]]}]"
        return f"unknown key {unknown[1]!r} in {where or 'the top level'}; {advice}"
    if missing := re.match(r"Object missing required field `(.*)`", message):
        return f"{where or 'the file'} needs {missing[1]!r}"
    if value := re.match(r"Invalid enum value '?(.*?)'?$", message, re.DOTALL):
        options = getattr(keys[name], "types", [keys[name]])
        choices = [str(v) for option in options for v in getattr(option, "values", ())]
        return f"{where}: {value[1]!r} is not valid; {suggestion(value[1], choices)}"
    message = message.replace(" | null", "").replace("`object`", "`table`")
    return f"{where}: {message[0].lower()}{message[1:]}"


def _check_settings(document: Document) -> None:
    check_fit(document.problem, document.solver)
    network = document.network
    if network.edges is not None and network.topology is not None:
        raise InputError("network.edges and network.topology are both set; keep one")


def _check_peers(document: Document) -> None:
    ((most_used, count),) = Counter(peer.id for peer in document.peer).most_common(1)
    if count > 1:
        raise InputError(f"the id {most_used} is repeated; each peer needs its own")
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
