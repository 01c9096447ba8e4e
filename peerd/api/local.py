"""A whole study on this machine: every site served over loopback, with fresh keys."""

import asyncio
import contextlib
import os
from collections.abc import AsyncIterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import zmq

from peerd.api.background import Background
from peerd.api.notebook import Study
from peerd.core.errors import InputError
from peerd.network.address import Address
from peerd.network.transport.keys import Keys
from peerd.network.transport.ports import reserve_ports
from peerd.node.config import (
    Config,
    NetworkConfig,
    PeerConfig,
    parse_config,
    parse_policy,
    with_policy,
)
from peerd.node.serving.client import Client
from peerd.node.serving.opening_up import open_client, open_server
from peerd.node.serving.server import Server
from peerd.node.site import Site
from peerd.tables import FileOptions
from peerd.tables.opening import opener


def local_study(
    shards: Sequence[Any] | Mapping[str, Any],
    columns: Mapping[str, Any] | None = None,
    policy: Mapping[str, Any] | Sequence[Mapping[str, Any] | None] | None = None,
) -> Study:
    """Serve each shard, a path or a data frame, as a site. Nothing is written.

    Without `columns`, a codebook is drafted from the shards. `policy` is a site's own file as a
    dict, or a list with one for each site.
    """
    if isinstance(shards, str | os.PathLike) or not len(shards) or hasattr(shards, "columns"):
        raise InputError("a study needs a list or a dict of shards, such as data frames")
    names = list(map(str, shards)) if isinstance(shards, Mapping) else [None] * len(shards)
    given = shards.values() if isinstance(shards, Mapping) else shards
    data = [Path(shard) if isinstance(shard, str | os.PathLike) else shard for shard in given]
    policies = [policy] * len(data) if policy is None or isinstance(policy, Mapping) else policy
    if len(policies) != len(data):
        raise InputError(f"there are {len(policies)} policies for {len(data)} shards")
    path = Path("local_study")
    own = [parse_policy(_as_in_toml(tables), path) if tables else None for tables in policies]
    if columns is None:
        from peerd.tables.codebook.joint_draft import draft_all

        files = [(one and one.file) or FileOptions() for one in own]
        columns = draft_all([opener(*pair, [], "y")() for pair in zip(data, files, strict=True)])
    peers = [
        {"id": at, "name": name, "address": f"127.0.0.1:{2 * at}", "public_key": ""}
        for at, name in enumerate(names, 1)
    ]
    config = parse_config({"columns": dict(columns), "peer": peers}, path, fits=False)
    sites = {
        at: (config if one is None else with_policy(config, one, path), Site(data=shard))
        for at, (one, shard) in enumerate(zip(own, data, strict=True), 1)
    }
    return serve_here(config, sites)


def serve_here(config: Config, sites: Mapping[int, tuple[Config, Site]]) -> Study:
    """Each site has its own settings. Their addresses, keys and relays are not used."""
    analysts = config.analysts or {
        (at := max(config.peers) + 1): PeerConfig(id=at, name="analyst", analyst=True)
    }
    pairs = {peer: zmq.curve_keypair() for peer in (*sites, *analysts)}
    public = {peer: pair[0] for peer, pair in pairs.items()}

    @contextlib.asynccontextmanager
    async def open() -> AsyncIterator[Client]:
        with reserve_ports(len(sites)) as ports, contextlib.ExitStack() as stack:
            here: dict[str, Any] = {
                "peers": {at: config.peers[at] for at in sites},
                "analysts": analysts,
            }
            here["addresses"] = {
                at: Address("127.0.0.1", p) for at, p in zip(sites, ports, strict=True)
            }
            here["network"] = NetworkConfig(timeout=config.network.timeout)
            servers = [
                stack.enter_context(
                    open_server(replace(own, **here), at, site, Keys(pairs[at][1], public))
                )
                for at, (own, site) in sites.items()
            ]
            lives = [asyncio.create_task(server.run()) for server in servers]
            try:
                started = asyncio.create_task(_all_up(servers))
                await asyncio.wait([started, *lives], return_when=asyncio.FIRST_COMPLETED)
                started.cancel()
                for life in (life for life in lives if life.done()):
                    life.result()
                keys = Keys(pairs[me := min(analysts)][1], public)
                yield stack.enter_context(open_client(replace(config, **here), me, Site(), keys))
            finally:
                for life in lives:
                    life.cancel()
                await asyncio.gather(*lives, return_exceptions=True)

    return Study(config, Background(open))


async def _all_up(servers: Sequence[Server]) -> None:
    for server in servers:
        await server.is_up.wait()


def _as_in_toml(value: Any) -> Any:
    """Whose keys are all text."""
    is_table = isinstance(value, Mapping)
    return {str(key): _as_in_toml(inner) for key, inner in value.items()} if is_table else value
