"""One peer's life, over any links and any store.

The end has two steps, because a peer can be killed while the others finish. Each saves the
result, and only when all have done so does anyone leave; until then a peer that returns is handed
the result in a new epoch. A peer that starts with a finished checkpoint cannot know whether the
others' data is still the same, so it writes no result until the greeting has confirmed it, or the
timeout has passed without a doubt from anyone.
"""

import asyncio
import zlib
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace
from typing import Literal

import msgspec

from peerd.core.errors import InputError, PeerdError, PeerLostError
from peerd.core.log import Logger
from peerd.models.fitting.terms import Terms
from peerd.network.collectives.equality import Comparison
from peerd.network.collectives.group import Group
from peerd.network.collectives.masks import Keyring
from peerd.network.collectives.notes import Notes
from peerd.network.membership.confirmation import NO_PROBLEM
from peerd.network.membership.network import Network
from peerd.network.topology import Graph
from peerd.node.config import Config
from peerd.node.greeting import Hello, greet
from peerd.node.ledger import Ledger
from peerd.node.reporting import Summary
from peerd.node.result import Result
from peerd.node.state import Checkpoint, Origin, Snapshot
from peerd.node.store import Store
from peerd.solver.run import Compute, Progress, Round, Run
from peerd.study.fit import Solving
from peerd.study.guards import Guards
from peerd.study.source import Source
from peerd.tables.readers.labels import listing


class Peer:
    def __init__(
        self,
        me: int,
        config: Config,
        graph: Graph,
        *,
        network: Network,
        source: Source,
        store: Store,
        compute: Compute,
        disk: Compute,
        log: Logger,
        on_round: Callable[[Round], object] | None = None,
        keyring: Keyring | None = None,
    ) -> None:
        self._keyring, self._wants_masks, self._masked = keyring, config.wants_masks(), False
        self._guards = Guards.of(config, me)
        self._unmasked: list[str] = []  # as in `Hello`
        self._token: str | None = None  # what the others are told of this peer's data
        self.me, self.network = me, network
        self.ledger = Ledger(network.bytes_sent)
        self.progress: Progress | None = None
        self.interrupt_code = 130
        self._config, self._graph, self._source, self._store = config, graph, source, store
        self._compute, self._disk, self._log, self._on_round = compute, disk, log, on_round
        self._settings = config.shared_settings()
        if config.solver.method == "paper" and not graph.is_complete:  # its answer depends on them
            self._settings["network.edges"] = str(zlib.crc32(repr(graph.edges()).encode()))
        self._method: str = config.solver.method
        self._origin: Origin | None = None
        self._terms: Terms | None = None
        self._finished: Snapshot | None = None
        self._stored: Checkpoint | None = None  # a finished one, until it is given or rejected
        self._result: Result | None = None
        self._accuracy: float | None = None
        self._tree = graph.spanning_tree()
        self._warnings: list[str] = []
        self._chores: list[asyncio.Task[None]] = []

    @property
    def awaits_confirmation(self) -> bool:
        return self._stored is not None and self.network.standing.doubt is None

    async def run(self) -> Result:
        """Raises what ended the run, after saving and telling the other peers."""
        try:
            await self.network.run(self._live)
            if self._stored is not None:
                await self._give_stored(self._stored)
        except (asyncio.CancelledError, KeyboardInterrupt):
            await self._abandon("interrupted", self.interrupt_code, "interrupted")
            raise
        except Exception as error:
            failure = error if isinstance(error, PeerdError) else _unexpected(error)
            if self._result is None or not isinstance(failure, PeerLostError):
                doubt = self.network.standing.doubt
                if doubt is not None and isinstance(failure, PeerLostError):
                    failure.args = (f"{failure}. No stored result can stand in: {doubt}",)
                await self._abandon("failed", failure.exit_code, str(failure))
                await self.network.part(self._guards.outward(failure))
                raise
            self._log.warning(f"the result is saved here, but maybe not everywhere: {failure}")
        else:
            if self.network.greeted:
                await self.network.part(None)
                await self._add_late_warnings()
        finally:
            for chore in self._chores:
                chore.cancel()
        assert self._result is not None
        return self._result

    async def _live(self) -> None:
        """One epoch."""
        if not self._chores:
            await self._load()
        group = await self.network.assemble()
        secret = self._keyring.draw_secret() if self._keyring else None
        comparison = Comparison(self.me, self._source.digest, secret)
        hello, snapshot = await self._greet(group, comparison.token)
        self._check_origin(hello.origin)
        self._tree = group.tree
        self.network.on_greeted(hello.origin.checksum())
        if self._stored is not None:
            await self._give_stored(self._stored)
        elif snapshot is not None and snapshot.ending is not None:
            await self._finish(snapshot)
        else:
            await self.network.make_room(lambda: self._source.dimension(hello.description))
            if self.ledger.phase != "solve":
                self.ledger.enter("solve")
            self._log.info(self._masks_line(group), milestone=True)
            if group.masks is None:
                self._unmasked = [hello.origin.digest()]
            if hello.counts_sites or self._config.policy.min_sites:
                (adding,) = (await group.pool(Notes([float(self._source.adds)]))).sums
                self._guards.check_sites(round(adding))
            if snapshot is None:
                self._log.info(f"all {group.size} peers have met")
                terms = await self._source.agree(hello.description, group, self._compute)
            else:
                self._log.info(
                    f"epoch {group.epoch}: resuming from iteration {snapshot.iterations}"
                )
                terms = snapshot.terms
            progress = snapshot.progress() if snapshot else None
            del snapshot  # it holds a replica
            await self._solve(group, terms, progress, hello, comparison)
        await group.pool(Notes())  # everyone has saved the result

    async def _greet(self, group: Group, content: bytes | None) -> tuple[Hello, Snapshot | None]:
        key, accept = self._keyring.offer() if self._keyring else (None, None)
        hello, snapshot = await greet(group, self._hello(key, content), self._snapshot())
        if snapshot is None and not hello.undisguised.items() <= hello.origin.data.items():
            # A peer with no checkpoint of its own takes up the name that the others know it by.
            if self._origin is None and hello.undisguised.get(self.me) == self._source.fingerprint:
                self._token = self._source.fingerprint
            hello, snapshot = await greet(group, self._hello(key, content), self._snapshot())
        if self._wants_masks or hello.wants_masks:  # our own wish is not left to others to relay
            if accept is None:
                raise InputError("another peer wants masks, and peers.toml here has no keys")
            group.masks = accept(hello.keys, hello.origin.digest())
        self._masked = group.masks is not None and hello.origin.digest() not in hello.unmasked
        return hello, snapshot

    def _hello(self, key: bytes | None, content: bytes | None) -> Hello:
        keys = {} if key is None or self._token is None else {self.me: key}
        is_bare = bool(keys) and self._token == self._source.fingerprint
        return Hello(
            self.me,
            self._own_origin(self._token),
            self._source.description,
            offers={},
            wants_lbfgs=self._config.solver.method == "lbfgs",
            wants_masks=self._wants_masks,
            keys=keys,
            undisguised=self._origin.data if is_bare and self._origin else {},
            unmasked=self._unmasked,
            counts_sites=bool(self._config.policy.min_sites),
            contents={} if content is None else {self.me: content},
        )

    async def _load(self) -> None:
        checkpoint, standing = await self._disk(self._store.load), self.network.standing
        if checkpoint is None or checkpoint.snapshot.ending is None:
            standing.hold(NO_PROBLEM)
        await self._compute(self._source.load)
        self._warn(self._source.warnings)
        if (usage := self._source.usage) is not None:
            self._log.info(f"rows: {usage}")
        self._token = fingerprint = self._source.fingerprint
        if self._keyring is not None and fingerprint is not None:
            self._token = self._keyring.disguise(fingerprint)
        if checkpoint is not None:
            snapshot = checkpoint.snapshot
            told = snapshot.origin.data.get(self.me)  # perhaps under another key, or none
            token = told if (checkpoint.fingerprint or told) == fingerprint else self._token
            reason = snapshot.origin.difference(self._own_origin(token))
            if reason is None and snapshot.origin.data.keys() != set(self._config.sites):
                reason = "the peers have changed"
            if reason is None:
                self._token = token
                self._restore(checkpoint)
            else:
                self._store.reject(reason)
                standing.object(reason)
        self._chores = [asyncio.create_task(self._save_regularly())]
        if self._stored is None:
            standing.hold(NO_PROBLEM)
            self.ledger.enter("wait")
        else:
            self._chores.append(asyncio.create_task(self._remember_doubt()))

    def _own_origin(self, token: str | None) -> Origin:
        return Origin(self._settings, {} if token is None else {self.me: token})

    def _restore(self, checkpoint: Checkpoint) -> None:
        snapshot = checkpoint.snapshot
        self._origin = Origin(self._settings, snapshot.origin.data)
        self._terms, self.progress = snapshot.terms, snapshot.progress()
        self.ledger.earlier, self._masked = checkpoint.account, snapshot.masked
        self._unmasked = [] if snapshot.masked else [snapshot.origin.digest()]
        is_other = (snapshot.method, self._config.solver.method) == ("newton", "lbfgs")
        if snapshot.ending is None or is_other or not snapshot.origin.stops_like(self._settings):
            return
        self._stored, self._finished, self._accuracy = checkpoint, snapshot, checkpoint.accuracy
        self.ledger.freeze(checkpoint.account)
        self.network.has_result = True
        if checkpoint.doubt is not None:
            self.network.standing.object(checkpoint.doubt)
        self.network.standing.hold(self._origin.checksum())
        self._log.info(
            f"this run has finished before; waiting up to {self._config.network.timeout:g} s for "
            "every peer to confirm that its data and settings are unchanged"
        )

    def _check_origin(self, origin: Origin) -> None:
        if self._origin is not None and (reason := self._origin.difference(origin)) is not None:
            if self.network.greeted:
                raise InputError(f"{reason} during the run; restore it, or restart every peer")
            self._store.reject(reason)
            self.progress = self._finished = self._stored = None
            self.network.has_result = False
            self.ledger.thaw()
        self._origin = origin

    async def _solve(
        self,
        group: Group,
        terms: Terms | None,
        progress: Progress | None,
        hello: Hello,
        comparison: Comparison,
    ) -> None:
        def adopt(run: Run) -> None:
            self._terms, self.progress, self._method = terms, run.progress, run.settings.method
            self.ledger.follow(run)

        known = self._config.solver, self._graph, self._source, terms, self._compute, self._log
        solving = Solving(
            group, *known, self._warn, adopt, self._record, comparison, hello.contents
        )
        outcome = await solving.solve(progress, hello.wants_lbfgs)
        self.ledger.follow(None)
        snapshot = self._snapshot()
        assert snapshot is not None
        await self._finish(msgspec.structs.replace(snapshot, **outcome._asdict()))

    async def _finish(self, snapshot: Snapshot) -> None:
        if self._result is not None:
            return
        self._terms, self.progress = snapshot.terms, snapshot.progress()
        source, terms, x = self._source, snapshot.terms, self.progress.x
        self._finished, self._accuracy = snapshot, None
        self._accuracy = await self._compute(lambda: source.accuracy(terms, x))
        self.ledger.freeze()
        result = await self._write_result(snapshot)
        await self._save()
        self._result, self.network.has_result = result, True

    async def _give_stored(self, stored: Checkpoint) -> None:
        if not self.network.confirmed:
            liveness = self.network.liveness
            absent = ", ".join(
                map(liveness.describe, liveness.missing(self.network.view.dead_edges))
            )
            warning = (
                f"giving the stored result of this finished run again, without word from {absent} "
                "that the data there is unchanged; run the same command on every peer to confirm it"
            )
            self._warn([warning])
        result = await self._write_result(stored.snapshot)
        if stored.doubt is not None:
            await self._save()
        self._result, self._stored = result, None

    async def _write_result(self, snapshot: Snapshot) -> Result:
        x = snapshot.progress().x
        model = await self._compute(
            lambda: self._source.model(snapshot.terms, x, snapshot.findings)
        )
        self._warn(await self._compute(lambda: self._source.review(snapshot.terms)))
        pooled = snapshot.findings.statistics.pooled if snapshot.findings else None
        sites = {str(remark): remark.site for remark in pooled.warnings} if pooled else {}
        for text in snapshot.warnings:
            if sites.get(text) != self.me:  # this site has its own in full
                self._warn([text], **{"told": True} if text in sites else {})
        self._masked = snapshot.masked
        # Before `auto`, the default was lbfgs.
        self._method = snapshot.method or self._method.replace("auto", "lbfgs")
        if model.classes is not None:
            self._log.info(f"classes: {listing([str(label) for label in model.classes])}")
        baseline = await self._compute(lambda: self._source.baseline(snapshot.terms, x))
        result = replace(
            self._summary().finished(snapshot, model, self._accuracy), baseline=baseline
        )
        await self._disk(lambda: self._store.write_result(result))
        return result

    async def _add_late_warnings(self) -> None:
        """A brief run may hear of a stranger only after it has written its result."""
        assert self._result is not None
        if late := [text for text in self.network.warnings if text not in self._result.warnings]:
            result = self._result = replace(self._result, warnings=[*self._result.warnings, *late])
            await self._disk(lambda: self._store.write_result(result))

    async def _abandon(
        self, status: Literal["interrupted", "failed"], exit_code: int, message: str
    ) -> None:
        if self._result is not None:
            return
        result = self._summary().unfinished(status, exit_code, message)
        writes: list[Callable[[], Awaitable[None]]] = [
            self._save,
            lambda: self._disk(lambda: self._store.write_result(result)),
        ]
        for write in writes:  # a full disk may refuse the checkpoint and still take the result
            try:
                await write()
            except PeerdError as error:
                if str(error) != message:
                    self._log.error(str(error))

    def _snapshot(self) -> Snapshot | None:
        if self._finished is not None or self.progress is None or self._origin is None:
            return self._finished
        return Snapshot.of(self._origin, self._terms, self.progress, self._masked)

    async def _save(self) -> None:
        if (snapshot := self._snapshot()) is not None:
            doubt = self.network.standing.doubt if self._stored else None
            checkpoint = Checkpoint(
                snapshot, self.ledger.account(), self._accuracy, doubt, self._source.fingerprint
            )
            await self._disk(lambda: self._store.save(checkpoint))

    async def _save_regularly(self) -> None:
        saved = self.progress.rounds if self.progress else None
        try:
            while True:
                await asyncio.sleep(self._config.solver.checkpoint_interval)
                if self._finished is None and self.progress and self.progress.rounds != saved:
                    saved = self.progress.rounds
                    await self._save()
        except PeerdError as error:
            self.network.fail(error)

    async def _remember_doubt(self) -> None:
        """A restart must not forget it, and give the result once the doubter has left."""
        standing = self.network.standing
        await standing.doubted.wait()
        if self._stored is not None and self._stored.doubt is None and standing.doubt is not None:
            self._log.info(f"the stored result now needs every peer's word: {standing.doubt}")
            self._stored = msgspec.structs.replace(self._stored, doubt=standing.doubt)
            try:
                await self._save()
            except PeerdError as error:
                self.network.fail(error)

    def _masks_line(self, group: Group) -> str:
        if group.masks is not None:
            return "sums are masked" + (
                "" if self._masked else " from here on; earlier ones were not"
            )
        return f"sums are not masked: {self._config.why_no_masks() or 'masked = false'}"

    def _warn(self, texts: Sequence[str], **context: object) -> None:
        for text in texts:
            if text not in self._warnings:
                self._warnings.append(text)
                self._log.warning(text, **context)

    def _record(self, entry: Round) -> None:
        sent, seconds = self.ledger.so_far()
        self._store.log_round(
            {"format": 1, **vars(entry), "bytes_sent": sent, "seconds": round(seconds, 4)}
        )
        if self._on_round is not None:
            self._on_round(entry)

    def _summary(self) -> Summary:
        return Summary(
            self.me,
            self._method,
            self._config.solver,
            self._graph,
            self._tree,
            self.network,
            self.ledger.account(),
            self.progress,
            self._source.usage,
            self._warnings,
            self._masked,
        )


def _unexpected(error: Exception) -> PeerdError:
    if isinstance(error, MemoryError):
        return InputError("out of memory")
    return PeerdError(f"{type(error).__name__}: {error}", shared=type(error).__name__)
