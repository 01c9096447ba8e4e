"""Keeping a run's progress, and taking it up again.

A peer that starts with a finished checkpoint cannot know whether the others' data is still the
same. So that one is only `stored`, until the greeting has confirmed it, or the timeout has passed
without a doubt from anyone.
"""

import asyncio

import msgspec

from peerd.core.errors import InputError, PeerdError
from peerd.models.fitting.terms import Terms
from peerd.node.checkpoint import Checkpoint, Origin, Snapshot
from peerd.node.equipment import Equipment
from peerd.node.ledger import Ledger
from peerd.solver.run import Progress


class Keeper:
    def __init__(self, own: Equipment, ledger: Ledger) -> None:
        self._own, self._ledger, self._confirmation = own, ledger, own.network.confirmation
        self.origin: Origin | None = None
        self.terms: Terms | None = None
        self.progress: Progress | None = None
        self.finished: Snapshot | None = None
        self.stored: Checkpoint | None = None  # until it is given or rejected
        self.accuracy: float | None = None
        self.masked = False  # whether every sum so far was

    def restore(self, checkpoint: Checkpoint, settings: dict[str, str]) -> None:
        snapshot, config = checkpoint.snapshot, self._own.config
        self.origin = Origin(settings, snapshot.origin.data)
        self.terms, self.progress = snapshot.terms, snapshot.progress()
        self._ledger.earlier, self.masked = checkpoint.account, snapshot.masked
        is_other = (snapshot.method, config.solver.method) == ("newton", "lbfgs")
        if snapshot.ending is None or is_other or not snapshot.origin.stops_like(settings):
            return
        self.stored, self.finished, self.accuracy = checkpoint, snapshot, checkpoint.accuracy
        self._ledger.freeze(checkpoint.account)
        self._confirmation.has_result = True
        if checkpoint.doubt is not None:
            self._confirmation.object(checkpoint.doubt)
        self._confirmation.hold(self.origin.checksum())
        self._own.log.info(
            f"this run has finished before; waiting up to {config.network.timeout:g} s for "
            "every peer to confirm that its data and settings are unchanged"
        )

    def confirm(self, origin: Origin) -> None:
        """Keep only what is of the problem that the greeting has shown."""
        if self.origin is not None and (reason := self.origin.difference(origin)) is not None:
            if self._confirmation.greeted:
                raise InputError(f"{reason} during the run; restore it, or restart every peer")
            self._own.store.reject(reason)
            self.progress = self.finished = self.stored = None
            self._confirmation.has_result = False
            self._ledger.thaw()
        self.origin = origin
        self._confirmation.settle(origin.checksum())

    def snapshot(self) -> Snapshot | None:
        if self.finished is not None or self.progress is None or self.origin is None:
            return self.finished
        return Snapshot.of(self.origin, self.terms, self.progress, self.masked)

    async def save(self) -> None:
        if (snapshot := self.snapshot()) is not None:
            own, doubt = self._own, self._confirmation.doubt if self.stored else None
            known = self._ledger.account(), self.accuracy, doubt, own.source.fingerprint
            await own.disk(lambda: own.store.save(Checkpoint(snapshot, *known)))

    async def save_regularly(self) -> None:
        saved = self.progress.rounds if self.progress else None
        try:
            while True:
                await asyncio.sleep(self._own.config.solver.checkpoint_interval)
                if self.finished is None and self.progress and self.progress.rounds != saved:
                    saved = self.progress.rounds
                    await self.save()
        except PeerdError as error:
            self._own.network.fail(error)

    async def remember_doubt(self) -> None:
        """A restart must not forget it, and give the result once the doubter has left."""
        await self._confirmation.doubted.wait()
        doubt = self._confirmation.doubt
        if self.stored is not None and self.stored.doubt is None and doubt is not None:
            self._own.log.info(f"the stored result now needs every peer's word: {doubt}")
            self.stored = msgspec.structs.replace(self.stored, doubt=doubt)
            try:
                await self.save()
            except PeerdError as error:
                self._own.network.fail(error)
