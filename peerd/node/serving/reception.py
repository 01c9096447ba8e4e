"""A site's talk with the analysts. Each hears only of its own requests."""

import hmac
from collections import defaultdict
from collections.abc import Sequence

import msgspec

from peerd.network.overlay.sealed_links import SealedLinks
from peerd.network.transport.keyring import Keyring
from peerd.node.serving import messages
from peerd.node.serving.desk import OPEN, Desk
from peerd.node.serving.messages import Ask, Cancel, Fetch, Piece, Report, Standing
from peerd.node.serving.state import Entry

_DECODER = msgspec.msgpack.Decoder(messages.ToSite)
_A_REPORT = 100  # standings, which a frame holds whatever their messages


class Reception:
    def __init__(self, desk: Desk, links: SealedLinks, keyring: Keyring) -> None:
        self._desk, self._links, self._keyring = desk, links, keyring
        self._config, self._me = desk.admission.config, desk.admission.me
        self._told: set[str] = set()
        links.on_message, desk.on_saved = self._on_message, self._tell

    def hand_over(self, entry: Entry, site: int) -> None:
        if raw := self._desk.state.one("select message from asks where plan = ?", entry.plan):
            self._links.post(site, raw)

    def _on_message(self, sender: int, raw: bytes) -> None:
        desk, is_analyst = self._desk, sender in self._config.analysts
        try:
            message = _DECODER.decode(raw)
        except msgspec.DecodeError:
            return self._links.rejects.frame("malformed")
        if not (self._is_genuine(message, sender) if isinstance(message, Ask) else is_analyst):
            return self._links.rejects.frame("forged")
        desk.take_decisions()
        if isinstance(message, Ask):
            asked = desk.take(message, raw)
        else:
            asked = [message.request] if isinstance(message, Fetch) else list(message.requests)
        entries = [entry for entry in map(desk.get, asked) if entry is not None]
        if isinstance(message, Ask) and any(entry.ticket > message.ticket for entry in entries):
            self._links.rejects.frame("stale" if is_analyst else "replayed")
        entries = [entry for entry in entries if entry.analyst == sender]
        for entry in entries:
            if (
                isinstance(message, Cancel)
                and entry.ticket <= message.ticket
                and entry.state in OPEN
            ):
                desk.end(entry, "cancelled", "analyst", "it was cancelled")
        self._told.clear()
        desk.flush()
        untold = [entry for entry in entries if entry.id not in self._told]
        if isinstance(message, Fetch) and entries:
            self._give(entries[0], message.offset)
        elif is_analyst and (untold or not entries):
            self._report(sender, untold)

    def _is_genuine(self, ask: Ask, sender: int) -> bool:
        """Another site may hand it on, and cannot change it."""
        if ask.analyst not in self._config.analysts or sender not in (
            ask.analyst,
            *self._config.sites,
        ):
            return False
        right = ask.tag(self._keyring.shared_with(ask.analyst))
        return hmac.compare_digest(ask.tags.get(self._me, b""), right)

    def _tell(self, entries: Sequence[Entry]) -> None:
        self._told, own = {entry.id for entry in entries}, defaultdict[int, list[Entry]](list)
        for entry in entries:
            own[entry.analyst] += [entry]
        for analyst in own.keys() & self._config.analysts.keys():
            self._report(analyst, own[analyst])
            # One site sends the answers unasked, which spares a round trip.
            for entry in own[analyst] if self._me == self._config.sites[0] else ():
                self._give(entry, 0)

    def _report(self, analyst: int, entries: Sequence[Entry]) -> None:
        desk, trouble = self._desk, self._desk.absent()
        if desk.is_stalled:
            entries = []
            trouble = "it cannot write its record" if desk.is_full else "it is reading its data"
        for start in range(0, len(entries) or 1, _A_REPORT):
            standings = tuple(map(self._standing, entries[start : start + _A_REPORT]))
            self._links.post(analyst, msgspec.msgpack.encode(Report(standings, trouble)))

    def _standing(self, entry: Entry) -> Standing:
        is_running = entry.state == "queued" and entry.id in self._desk.running
        message = "" if entry.state in ("queued", "done") else entry.message
        release = entry.release if entry.state == "done" else None
        state = "running" if is_running else entry.state
        return Standing(entry.id, entry.ticket, state, entry.run, message, entry.exit_code, release)

    def _give(self, entry: Entry, offset: int) -> None:
        release = entry.release if entry.state == "done" and not self._desk.is_stalled else None
        if release is not None and offset < release.size:
            query = "select substr(sealed, ?, ?) from answers where request = ?"
            data = self._desk.state.one(query, offset + 1, messages.PIECE_BYTES, entry.id)
            self._links.post(
                entry.analyst, msgspec.msgpack.encode(Piece(release.digest, offset, data))
            )
