"""Meeting the others at the start of each epoch: the same problem, its best replica, and masks."""

import msgspec

from peerd.core.errors import InputError, disagreement
from peerd.network.collectives.group import Group
from peerd.network.transport.keyring import Keyring
from peerd.node.checkpoint import Checkpoint, Origin, Snapshot
from peerd.study.introduction import Introduction, introduce


class Hello(msgspec.Struct, frozen=True, array_like=True):
    peer: int
    origin: Origin
    # For each problem's digest, the most advanced replica: finished, iterations, rounds, holder.
    offers: dict[str, tuple[bool, int, int, int]]
    wants_masks: bool
    keys: dict[int, bytes]  # each site's public key for this epoch's masks
    # The fingerprints of a checkpoint that was made without keys, or before they were disguised.
    undisguised: dict[int, str]
    unmasked: list[str]  # the digests of problems for which some sum has gone without masks

    def merged(self, other: "Hello") -> "Hello":
        ours, theirs = self.origin.settings, other.origin.settings
        for key in sorted({*ours, *theirs}):
            if ours.get(key) != theirs.get(key):
                values = (settings.get(key, "the default") for settings in (ours, theirs))
                raise disagreement(self.peer, other.peer, key, *values)
        offers = dict(self.offers)
        for digest, offer in other.offers.items():
            offers[digest] = max(offer, offers.get(digest, offer))
        return Hello(
            self.peer if self.origin.data else other.peer,
            Origin(ours, self.origin.data | other.origin.data),
            offers,
            self.wants_masks or other.wants_masks,
            self.keys | other.keys,
            self.undisguised | other.undisguised,
            sorted({*self.unmasked, *other.unmasked}),
        )


Met = tuple[Hello, Introduction, Snapshot | None]  # everyone's, and the most advanced replica


class Meeting:
    def __init__(
        self, me: int, settings: dict[str, str], keyring: Keyring | None, wants_masks: bool
    ) -> None:
        self.settings, self.unmasked = settings, list[str]()  # as in `Hello`
        self._me, self._keyring, self._wants_masks = me, keyring, wants_masks
        self._fingerprint: str | None = None
        self._known: dict[int, str] = {}  # all sites' tokens, from a checkpoint or a greeting
        self._token: str | None = None  # what the others are told of this peer's data

    def know_data(self, fingerprint: str | None) -> None:
        self._fingerprint = self._token = fingerprint
        if self._keyring is not None and fingerprint is not None:
            self._token = self._keyring.disguise(fingerprint)

    def claim(self, checkpoint: Checkpoint, sites: list[int]) -> str | None:
        """Go by the token that the checkpoint has, or else say why it is of another problem."""
        origin = checkpoint.snapshot.origin
        told = origin.data.get(self._me)  # perhaps under another key, or none
        token = told if (checkpoint.fingerprint or told) == self._fingerprint else self._token
        if (reason := origin.difference(self._origin(token))) or origin.data.keys() != set(sites):
            return reason or "the peers have changed"
        self._token, self.unmasked = token, [] if checkpoint.snapshot.masked else [origin.digest()]
        self._known = origin.data
        return None

    async def meet(self, group: Group, own: Introduction, held: Snapshot | None = None) -> Met:
        """Give the group its masks. `held` is this peer's replica."""
        key, accept = self._keyring.offer() if self._keyring else (None, None)
        hello, told, best = await self._greet(group, own, held, key)
        if best is None and not hello.undisguised.items() <= hello.origin.data.items():
            # A peer with no checkpoint of its own takes up the name that the others know it by.
            if not self._known and hello.undisguised.get(self._me) == self._fingerprint:
                self._token = self._fingerprint
            hello, told, best = await self._greet(group, own, held, key)
        if self._wants_masks or hello.wants_masks:  # our own wish is not left to others to relay
            if accept is None:
                raise InputError("another peer wants masks, and peers.toml here has no keys")
            group.masks = accept(hello.keys, hello.origin.digest())
        self._known = hello.origin.data
        return hello, told, best

    async def _greet(
        self, group: Group, own: Introduction, held: Snapshot | None, key: bytes | None
    ) -> Met:
        me, offers = self._me, {}
        keys = {} if key is None or self._token is None else {me: key}
        if held is not None:
            offers[held.origin.digest()] = held.ending is not None, held.iterations, held.rounds, me
        bare = self._known if keys and self._token == self._fingerprint else {}
        hello = Hello(
            me, self._origin(self._token), offers, self._wants_masks, keys, bare, self.unmasked
        )
        told, hello = await introduce(group, own, hello, Hello.merged, Hello)
        if (best := hello.offers.get(hello.origin.digest())) is None:
            return hello, told, None
        mine = held if best[-1] == me else None
        return hello, told, await group.fold(mine, lambda a, b: a or b, Snapshot | None)

    def _origin(self, token: str | None) -> Origin:
        return Origin(self.settings, {} if token is None else {self._me: token})
