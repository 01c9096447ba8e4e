"""All that a peer works with. `startup.py` gives it real sockets, threads and files."""

from collections.abc import Callable
from dataclasses import dataclass

from peerd.core.log import Logger
from peerd.core.worker import Compute
from peerd.network.membership.network import Network
from peerd.network.transport.keyring import Keyring
from peerd.node.config import Config
from peerd.node.store import Store
from peerd.solver.run import Round
from peerd.study.source import Source


@dataclass(frozen=True)
class Equipment:
    me: int
    config: Config
    network: Network
    source: Source
    store: Store
    compute: Compute
    disk: Compute
    log: Logger
    on_round: Callable[[Round], object] | None = None
    keyring: Keyring | None = None
