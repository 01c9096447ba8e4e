"""What becomes of a request, by the word of every site."""

from typing import Literal, NamedTuple

import msgspec

from peerd.node.config import Config
from peerd.node.serving import messages
from peerd.node.serving.messages import Piece, Standing
from peerd.study.question import Outcome


class Fate(NamedTuple):
    request: str
    status: Literal["done", "held", "refused", "failed"]
    exit_code: int
    message: str
    outcome: Outcome | None = None


class Pending:
    def __init__(self, request: str, config: Config) -> None:
        self.request, self._config = request, config
        self.standings: dict[int, Standing] = {}
        self.tries = 0
        self._end: Fate | None = None
        self._received: dict[bytes, bytearray] = {}  # by the digest of the whole
        self._fetched_at = -1

    @property
    def is_over(self) -> bool:
        return self._end is not None

    @property
    def holders(self) -> list[str]:
        return [self._config.called(site) for site in self._holds()]

    @property
    def is_held(self) -> bool:
        """Whether nothing more happens until a person decides."""
        states = {standing.state for standing in self.standings.values()}
        is_all = len(self.standings) == len(self._config.sites)
        return is_all and bool(self._holds()) and ("waiting" in states or states == {"held"})

    def hear(self, site: int, standing: Standing) -> None:
        self.standings[site] = standing
        if standing.state in messages.ENDED and self._end is None:
            status: Literal["refused", "failed"] = (
                "refused" if standing.state == "refused" else "failed"
            )
            code = (
                5
                if status == "refused"
                else standing.exit_code
                if 0 < standing.exit_code < 5
                else 3
            )
            self._end = Fate(self.request, status, code, standing.message)
        self._open()

    def take(self, piece: Piece) -> bool:
        """Return whether it is this request's. A site's word on it comes first."""
        if not any(s.release and s.release.digest == piece.digest for s in self.standings.values()):
            return False
        received = self._received.setdefault(piece.digest, bytearray())
        if piece.offset == len(received) and not self.is_over:
            received += piece.data
            self._open()
        return True

    def wanted(self, *, again: bool) -> int | None:
        """The offset of the next piece, if all have released it and it has not been asked for."""
        if self.is_over or (release := self._release()) is None:
            return None
        offset = len(self._received.get(release.digest, b""))
        if offset == self._fetched_at and not again:
            return None
        self.tries += offset == self._fetched_at
        self._fetched_at = offset
        return offset

    def fate(self, absent: list[str]) -> Fate:
        if self._end is not None:
            return self._end
        if holds := self._holds():
            sites, reason = ", ".join(self.holders), next(iter(holds.values())).message
            advice = f"A person at {sites} can release it with `peerd approve {self.request}`"
            return Fate(self.request, "held", 5, f"held by {sites}: {reason}. {advice}")
        why = f"waiting for {', '.join(absent)}" if absent else "it is still running"
        return Fate(self.request, "failed", 3, f"no answer yet: {why}. Ask again to fetch it")

    def _holds(self) -> dict[int, Standing]:
        every = sorted(self.standings.items())
        return {site: s for site, s in every if s.state in ("waiting", "held") and s.message}

    def _release(self) -> messages.Sealed | None:
        found = [self.standings.get(site) for site in self._config.sites]
        releases = [s.release for s in found if s and s.state == "done" and s.release]
        is_alike = len({(release.digest, release.size) for release in releases}) == 1
        return releases[0] if is_alike and len(releases) == len(found) else None

    def _open(self) -> None:
        if self.is_over or (release := self._release()) is None:
            return
        if len(sealed := bytes(self._received.get(release.digest, b""))) < release.size:
            return
        shares = [(self.standings[site].release or release).share for site in self._config.sites]
        is_whole = messages.digest(sealed) == release.digest
        if not is_whole or (raw := messages.unseal(sealed, shares, self.request)) is None:
            self._received.clear()  # another site is asked for it
            self._fetched_at = 0
            return
        try:
            outcome = msgspec.msgpack.decode(raw, type=Outcome)
        except msgspec.DecodeError as error:
            self._end = Fate(self.request, "failed", 1, f"the answer is damaged: {error}")
        else:
            self._end = Fate(
                self.request, outcome.status, outcome.exit_code, outcome.message, outcome
            )
