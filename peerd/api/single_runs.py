"""One fit from Python: as one peer, or as a whole swarm."""

import asyncio
import concurrent.futures
import contextlib
import functools
import os
import threading
from collections.abc import Callable, Coroutine, Mapping, Sequence
from dataclasses import replace
from itertools import repeat
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from peerd.core.errors import InputError
from peerd.core.log import get_logger
from peerd.network.transport.ports import reserve_ports
from peerd.node.config import Config, NetworkConfig, load_config, parse_config
from peerd.node.descriptors import make_room, needed_by_peer
from peerd.node.graph import build_graph
from peerd.node.locks import holding
from peerd.node.result import Result
from peerd.node.site import Site
from peerd.node.startup import open_peer
from peerd.solver.run import Round
from peerd.solver.settings import SolverConfig
from peerd.study.policy import PrivacyConfig
from peerd.tables.notices import in_full

P = ParamSpec("P")
T = TypeVar("T")
PathLike = str | os.PathLike[str]


async def run_peer_async(
    peers: PathLike,
    peer_id: int,
    *,
    data: Any = None,
    out: PathLike | None = None,
    key: PathLike | None = None,
    bind: str | None = None,
    proxy: str | None = None,
    proxy_password_file: PathLike | None = None,
    policy: PathLike | None = None,
    http: str | None = None,
    fresh: bool = False,
    on_round: Callable[[Round], object] | None = None,
) -> Result:
    """Run one peer of the file `peers` until its run ends.

    `data` replaces the configured file: a path, `(X, y)`, `(B, c)` or an objective. Without
    `out`, nothing is written. A failure raises `PeerdError`; a run that ends short of its
    tolerance returns, and says so in `status`. Cancelling saves the checkpoint.
    """
    site = Site(data=data, bind=bind, proxy=proxy, http=http, fresh=fresh, on_round=on_round)
    site = replace(
        site, out=_path(out), key=_path(key), proxy_password_file=_path(proxy_password_file)
    )
    with open_peer(load_config(Path(peers), _path(policy)), peer_id, site) as peer:
        return await peer.run()


def _blocking(function: Callable[P, Coroutine[Any, Any, T]]) -> Callable[P, T]:
    @functools.wraps(function, assigned=("__module__", "__doc__", "__annotations__"))
    def run_peer(*args: P.args, **kwargs: P.kwargs) -> T:
        return _block_on(function(*args, **kwargs))

    run_peer.__qualname__ = run_peer.__name__  # by which it is found again
    return run_peer


run_peer = _blocking(run_peer_async)


def run_swarm(
    shards: Sequence[Any] | Mapping[str, Any],
    *,
    out: PathLike | None = None,
    on_round: Callable[[Round], object] | None = None,
    **settings: Any,
) -> Result:
    """Run a peer for each shard, in this process and over loopback; return the first one's result.

    The peers have the ids 1, 2, and so on, and the names of a dict. A shard is what `run_peer`
    takes as `data`. `settings` are `columns` and the keys of `[problem]`, `[solver]`, `[network]`
    and `[privacy]`.
    """
    if not len(shards):
        raise InputError("a swarm needs at least one shard")
    tables: dict[str, Any] = {"problem": {}, "solver": {}, "network": {}, "privacy": {}}
    tables["columns"] = settings.pop("columns", None) or {}
    names = [{"name": str(name)} for name in shards] if isinstance(shards, Mapping) else None
    shards = list(shards.values()) if isinstance(shards, Mapping) else shards
    homes = dict.fromkeys(SolverConfig.__struct_fields__, "solver")
    homes |= dict.fromkeys(NetworkConfig.__struct_fields__, "network")
    homes |= dict.fromkeys(PrivacyConfig.__struct_fields__, "privacy")
    for name, value in settings.items():
        # NumPy's scalars and arrays are what a notebook has at hand.
        tables[homes.get(name, "problem")][name] = getattr(value, "tolist", lambda v=value: v)()

    def configure(ports: Sequence[int]) -> Config:
        entries = [{"id": i, "address": f"127.0.0.1:{port}"} for i, port in enumerate(ports, 1)]
        entries = [entry | name for entry, name in zip(entries, names or repeat({}), strict=False)]
        return parse_config({**tables, "peer": entries}, Path("run_swarm"))

    # Any ports will do for counting, and reserving the real ones takes descriptors already.
    _make_room_for(configure(range(2, 2 * len(shards) + 1, 2)), writes=out is not None)

    async def swarm() -> Result:
        with reserve_ports(len(shards)) as ports, contextlib.ExitStack() as stack:
            config = configure(ports)
            if out is not None:
                stack.enter_context(holding(Path(out)))
            common = Site(out=_path(out), in_swarm=True)
            sites = {
                i: replace(common, data=shard, on_round=on_round if i == 1 else None)
                for i, shard in enumerate(shards, 1)
            }
            members = [stack.enter_context(open_peer(config, i, site)) for i, site in sites.items()]
            ends = await asyncio.gather(*(peer.run() for peer in members), return_exceptions=True)
        failures = [end for end in ends if isinstance(end, BaseException)]
        if failures:  # the one that began it, rather than a report of it
            raise min(failures, key=lambda failure: "stopped the run" in str(failure))
        return _with_all_warnings([end for end in ends if isinstance(end, Result)])

    return _block_on(swarm())


def _with_all_warnings(results: Sequence[Result]) -> Result:
    """The first peer's result. The caller sees no other, so it speaks for all of them."""
    warnings: dict[str, str] = {}
    for result in results:
        for text in in_full(result.warnings, result.pooled):
            is_named = result is results[0] or text.startswith(f"peer {result.peer}")
            warnings.setdefault(text, text if is_named else f"peer {result.peer}: {text}")
    return replace(results[0], warnings=list(warnings.values()))


def _make_room_for(config: Config, *, writes: bool) -> None:
    neighbours = build_graph(config, get_logger(peer="swarm")).neighbours.values()
    peers = sum(needed_by_peer(len(others), writes=writes) for others in neighbours)
    make_room(
        peers + 2 * len(neighbours) + 4,  # their reserved ports, the event loop and the lock
        f"a swarm of {len(neighbours)} peers in one process",
        otherwise='use fewer shards or topology="line"',
    )


def _path(path: PathLike | None) -> Path | None:
    return None if path is None else Path(path)


def _block_on(job: Coroutine[Any, Any, T]) -> T:
    """Use a loop on another thread, since a notebook's own thread has one running already."""
    started: concurrent.futures.Future[asyncio.Task[Any]] = concurrent.futures.Future()
    outcome: concurrent.futures.Future[T] = concurrent.futures.Future()

    async def main() -> T:
        task = asyncio.create_task(job)
        started.set_result(task)
        return await task

    def serve() -> None:
        try:
            outcome.set_result(asyncio.run(main()))
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=serve, name="peerd", daemon=True).start()
    try:
        return outcome.result()
    finally:
        if not outcome.done():  # interrupted: let the peers save and free their ports
            task = started.result()
            task.get_loop().call_soon_threadsafe(task.cancel)
            concurrent.futures.wait([outcome])
