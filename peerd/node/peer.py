"""One peer's life, over any links and any store: load, meet the others, run one analysis, save.

The end has two steps, because a peer can be killed while the others finish. Each saves the
result, and only when all have done so does anyone leave; until then a peer that returns is handed
the result in a new epoch.
"""

import asyncio
import zlib
from dataclasses import replace

import msgspec

from peerd.core.errors import InputError, PeerdError, PeerLostError
from peerd.core.text import with_peer_names
from peerd.models.fitting.terms import Terms
from peerd.network.collectives.group import Group
from peerd.network.collectives.notes import Notes
from peerd.network.membership.confirmation import NO_PROBLEM
from peerd.node.checkpoint import Checkpoint, Snapshot
from peerd.node.equipment import Equipment
from peerd.node.keeper import Keeper
from peerd.node.ledger import Ledger
from peerd.node.meeting import Meeting
from peerd.node.reporting import Reporter
from peerd.node.result import Result
from peerd.solver.minimise import Host
from peerd.solver.run import Run
from peerd.study.analyses import ONE_OFF
from peerd.study.request import Request


class Peer:
    def __init__(self, own: Equipment) -> None:
        config, graph, settings = own.config, own.network.views.whole, own.config.shared_settings()
        if config.solver.method == "paper" and not graph.is_complete:  # its answer depends on them
            settings["network.edges"] = str(zlib.crc32(repr(graph.edges()).encode()))
        self._own, self.me, self.network, self.interrupt_code = own, own.me, own.network, 130
        self.ledger = Ledger(own.network.bytes_sent)
        self.keeper = Keeper(own, self.ledger)
        self._meeting = Meeting(own.me, settings, own.keyring, config.wants_masks())
        self._reporter = Reporter(own, self.keeper, self.ledger)
        self._result: Result | None = None
        self._chores: list[asyncio.Task[None]] = []

    async def run(self) -> Result:
        """Raises what ended the run, after saving and telling the other peers."""
        try:
            await self.network.epochs.run(self._live)
            if self.keeper.stored is not None:
                await self._give_stored(self.keeper.stored)
        except (asyncio.CancelledError, KeyboardInterrupt):
            await self._abandon("interrupted", self.interrupt_code, "interrupted")
            raise
        except Exception as error:
            failure = error if isinstance(error, PeerdError) else _unexpected(error)
            if self._result is None or not isinstance(failure, PeerLostError):
                doubt = self.network.confirmation.doubt
                if doubt is not None and isinstance(failure, PeerLostError):
                    failure.args = (f"{failure}. No stored result can stand in: {doubt}",)
                failure.args = (with_peer_names(str(failure), self._own.config.names),)
                await self._abandon("failed", failure.exit_code, str(failure))
                await self.network.part(self._own.source.guards.outward(failure))
                raise
            self._own.log.warning(f"the result is saved here, but maybe not everywhere: {failure}")
        else:
            if self.network.confirmation.greeted:
                await self.network.part(None)
                await self._add_late_warnings()
        finally:
            for chore in self._chores:
                chore.cancel()
        assert self._result is not None
        return self._result

    async def _live(self) -> None:
        """One epoch."""
        own, keeper, reporter = self._own, self.keeper, self._reporter
        if not self._chores:
            await self._load()
        group = await self.network.assemble()
        host = Host(own.compute, own.log, reporter.warn, on_round=reporter.record)
        secret = own.keyring.draw_secret() if own.keyring else None
        request = Request(own.config.solver, host, secret, on_run=self._follow)
        introduction = request.introduction(own.source)
        hello, told, snapshot = await self._meeting.meet(group, introduction, keeper.snapshot())
        keeper.masked = group.masks is not None and hello.origin.digest() not in hello.unmasked
        keeper.confirm(hello.origin)
        reporter.tree = group.tree
        if keeper.stored is not None:
            await self._give_stored(keeper.stored)
        elif snapshot is not None and snapshot.ending is not None:
            await self._finish(snapshot)
        else:
            await self.network.widen_for(lambda: own.source.dimension(told.description))
            if group.masks is None:
                self._meeting.unmasked = [hello.origin.digest()]
            self._announce(group, snapshot)
            resume = (snapshot.terms, snapshot.progress()) if snapshot else request.resume
            del snapshot  # it holds a replica
            await self._work(replace(request, introduced=told, resume=resume), group)
        await group.pool(Notes())  # everyone has saved the result

    async def _load(self) -> None:
        own, keeper, confirmation = self._own, self.keeper, self.network.confirmation
        checkpoint = await own.disk(own.store.load)
        if checkpoint is None or checkpoint.snapshot.ending is None:
            confirmation.hold(NO_PROBLEM)
        await own.compute(own.source.load)
        self._reporter.warn(own.source.warnings)
        if own.source.usage is not None:
            own.log.info(f"rows: {own.source.usage}")
        self._meeting.know_data(own.source.fingerprint)
        if checkpoint is not None and (reason := self._meeting.claim(checkpoint, own.config.sites)):
            own.store.reject(reason)
            confirmation.object(reason)
        elif checkpoint is not None:
            keeper.restore(checkpoint, self._meeting.settings)
        self._chores = [asyncio.create_task(keeper.save_regularly())]
        if keeper.stored is None:
            confirmation.hold(NO_PROBLEM)
            self.ledger.enter("wait")
        else:
            self._chores.append(asyncio.create_task(keeper.remember_doubt()))

    def _announce(self, group: Group, snapshot: Snapshot | None) -> None:
        if self.ledger.phase != "solve":
            self.ledger.enter("solve")
        log, how = (
            self._own.log,
            f"not masked: {self._own.config.why_no_masks() or 'masked = false'}",
        )
        if group.masks is not None:
            how = "masked" if self.keeper.masked else "masked from here on; earlier ones were not"
        log.info(f"sums are {how}", milestone=True)
        if snapshot is None:
            log.info(f"all {group.size} peers have met")
        else:
            log.info(f"epoch {group.epoch}: resuming from iteration {snapshot.iterations}")

    async def _work(self, request: Request, group: Group) -> None:
        solution, _, findings, _ = await ONE_OFF(request, self._own.source, group)
        self.ledger.follow(None)
        snapshot, ended = self.keeper.snapshot(), solution._asdict()
        assert snapshot is not None
        del ended["progress"]  # which the keeper has followed
        await self._finish(msgspec.structs.replace(snapshot, findings=findings, **ended))

    def _follow(self, terms: Terms | None, run: Run) -> None:
        self.keeper.terms, self.keeper.progress = terms, run.progress
        self._reporter.method = run.settings.method
        self.ledger.follow(run)

    async def _finish(self, snapshot: Snapshot) -> None:
        if self._result is not None:
            return
        keeper, terms, progress = self.keeper, snapshot.terms, snapshot.progress()
        keeper.terms, keeper.progress, keeper.finished = terms, progress, snapshot
        own, keeper.accuracy = self._own, None
        keeper.accuracy = await own.compute(lambda: own.source.accuracy(terms, progress.x))
        self.ledger.freeze()
        result = await self._reporter.write(await self._reporter.finished(snapshot))
        await keeper.save()
        self._result, self.network.confirmation.has_result = result, True

    async def _give_stored(self, stored: Checkpoint) -> None:
        if not self.network.confirmation.confirmed:
            liveness = self.network.liveness
            absent = ", ".join(map(liveness.describe, liveness.missing(self.network.dead_edges)))
            warning = (
                f"giving the stored result of this finished run again, without word from {absent} "
                "that the data there is unchanged; run the same command on every peer to confirm it"
            )
            self._reporter.warn([warning])
        result = await self._reporter.write(await self._reporter.finished(stored.snapshot))
        if stored.doubt is not None:
            await self.keeper.save()
        self._result, self.keeper.stored = result, None

    async def _add_late_warnings(self) -> None:
        """A brief run may hear of a stranger only after it has written its result."""
        result = self._result
        assert result is not None
        if late := [text for text in self.network.rejects.warnings if text not in result.warnings]:
            self._result = replace(result, warnings=[*result.warnings, *late])
            await self._reporter.write(self._result)

    async def _abandon(self, status: str, exit_code: int, message: str) -> None:
        if self._result is not None:
            return
        result = self._reporter.so_far(status, exit_code, message)
        # A full disk may refuse the checkpoint and still take the result.
        for write in (self.keeper.save, lambda: self._reporter.write(result)):
            try:
                await write()
            except PeerdError as error:
                if str(error) != message:
                    self._own.log.error(str(error))


def _unexpected(error: Exception) -> PeerdError:
    if isinstance(error, MemoryError):
        return InputError("out of memory")
    return PeerdError(f"{type(error).__name__}: {error}", shared=type(error).__name__)
