"""The tables and keys of peers.toml."""

import functools
import hashlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta

from peerd.core.errors import InputError
from peerd.core.limits import MAX_PEER_ID, MAX_PEERS
from peerd.models.problem import ProblemConfig
from peerd.network.address import Address
from peerd.solver.settings import Positive, SolverConfig
from peerd.study.guards import Guards
from peerd.study.policy import Policy, PrivacyConfig
from peerd.tables import FileOptions
from peerd.tables.codebook.entries import Entry
from peerd.tables.readers.database import Database
from peerd.tables.recipe import PLAIN, Recipe

PeerId = Annotated[int, Meta(ge=0, le=MAX_PEER_ID)]


class NetworkConfig(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    topology: str | None = None
    edges: tuple[tuple[int, int], ...] | None = None
    timeout: Positive = 300.0
    insecure: bool = False


class PeerConfig(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    id: PeerId
    name: Annotated[str, Meta(min_length=1, max_length=100)] | None = None
    address: str | None = None
    public_key: str | None = None
    relay: bool = False
    analyst: bool = False
    data: str | None = None
    file: FileOptions = FileOptions()


class Document(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    problem: ProblemConfig
    columns: dict[str, Entry] = {}
    solver: SolverConfig = SolverConfig()
    network: NetworkConfig = NetworkConfig()
    privacy: PrivacyConfig = PrivacyConfig()
    peer: Annotated[tuple[PeerConfig, ...], Meta(min_length=1, max_length=MAX_PEERS)]


@dataclass(frozen=True)
class Config:
    path: Path
    problem: ProblemConfig
    solver: SolverConfig
    network: NetworkConfig
    peers: dict[int, PeerConfig]
    addresses: dict[int, Address]  # of the peers that listen
    policy: Policy  # [privacy], with any policy of the site's own
    policy_path: Path | None = None
    recipe: Recipe = PLAIN
    analysts: dict[int, PeerConfig] = field(default_factory=dict)  # who are none of the `peers`

    @property
    def folder(self) -> Path:
        return self.path.absolute().parent

    @property
    def sites(self) -> list[int]:
        """The peers that have data."""
        return [peer.id for peer in self.peers.values() if not peer.relay]

    @property
    def names(self) -> dict[int, str]:
        return {at: peer.name for at, peer in (self.peers | self.analysts).items() if peer.name}

    def called(self, peer: int) -> str:
        return self.names.get(peer) or f"peer {peer}"

    @functools.cached_property
    def study(self) -> Recipe:
        """The codebook and the sites, without a one-off run's own settings."""
        return Recipe(columns=self.recipe.columns, sites=self.recipe.sites)

    @property
    def database(self) -> Database | None:
        return self.policy.data if isinstance(self.policy.data, Database) else None

    def why_no_masks(self) -> str | None:
        """What rules them out, if anything does."""
        if any(peer.public_key is None for peer in self.peers.values()):
            return "masks need keys, and the peers have no public_key"
        if len(self.sites) < 3:
            return (
                "masks need at least three sites with data, as two learn each other's sums anyway"
            )
        if self.solver.method == "paper":
            return "under method 'paper' neighbours read each other's gradients"
        return None

    def wants_masks(self) -> bool:
        """One peer that wants them is enough for all to use them."""
        reason = self.why_no_masks()
        if self.policy.masked is True and reason is not None:
            raise InputError(f"masked = true cannot be met: {reason}")
        return self.policy.masked is not False and reason is None

    def guards(self, peer_id: int) -> Guards:
        return Guards(peer_id, self.policy, bool(self.policy_path) or self.policy.is_restrictive)

    def peer(self, peer_id: int) -> PeerConfig:
        if peer_id in self.analysts:
            raise InputError(
                f"peer {peer_id} is an analyst, who uses `peerd ask` or `peerd.connect`"
            )
        if peer_id not in self.peers:
            ids = ", ".join(map(str, self.peers))
            raise InputError(f"{self.path} has no peer with id {peer_id}; its ids are {ids}")
        return self.peers[peer_id]

    def data_path(self, peer_id: int) -> Path | None:
        folder, pattern = self.folder, self.peer(peer_id).data or self.problem.data
        if self.policy_path is not None and self.policy.data is not None:
            folder = self.policy_path.absolute().parent
            pattern = self.policy.data if isinstance(self.policy.data, str) else None
        if pattern is None:
            return None
        return folder / Path(pattern.replace("{id}", str(peer_id))).expanduser()

    def file_options(self, peer_id: int) -> FileOptions:
        return self.policy.file or self.shared_file_options(peer_id)

    def shared_file_options(self, peer_id: int) -> FileOptions:
        """The problem's file settings, overridden by those of the [[peer]]."""
        own, unset = msgspec.structs.asdict(self.peer(peer_id).file), FileOptions()
        changes = {key: value for key, value in own.items() if value != getattr(unset, key)}
        return msgspec.structs.replace(self.problem.file, **changes)

    def shared_settings(self) -> dict[str, str]:
        """What all peers must agree on, as text under each key's full name.

        Defaults are left out, so that a key added in a later release matches old checkpoints.
        So is `lbfgs`, which was the default: files that name it and files that do not must still
        meet, and resume each other's checkpoints. The greeting carries that wish by itself.
        """
        local = {"problem.data", "problem.file", "solver.checkpoint_interval"}
        local |= {"solver.method"} if self.solver.method == "lbfgs" else set()
        settings = {
            f"{name}.{key}": msgspec.json.encode(value, order="sorted").decode()
            for name, table in (("problem", self.problem), ("solver", self.solver))
            for key, value in msgspec.structs.asdict(table).items()
            if f"{name}.{key}" not in local and value != getattr(type(table)(), key)
        }
        if self.recipe.derive:  # whose order counts
            settings["problem.derive"] = msgspec.json.encode(self.recipe.derive).decode()
        if self.recipe.columns:  # it may be long, and everyone has it
            digest = hashlib.sha256(msgspec.json.encode(self.recipe.columns)).hexdigest()
            settings["[columns]"] = f"a codebook with the checksum {digest[:16]}"
        if self.names.keys() & set(self.sites):
            settings["the sites' names"] = msgspec.json.encode(self.recipe.sites).decode()
        return settings
