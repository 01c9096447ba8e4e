"""What a peer tells its own user: warnings, each round's line, and the `Result`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import msgspec

from peerd.core.errors import NumericalError
from peerd.core.text import with_peer_names
from peerd.node.checkpoint import Snapshot
from peerd.node.equipment import Equipment
from peerd.node.keeper import Keeper
from peerd.node.ledger import Ledger
from peerd.node.result import Result
from peerd.solver.run import Round
from peerd.tables.readers.labels import listing


class Reporter:
    def __init__(self, own: Equipment, keeper: Keeper, ledger: Ledger) -> None:
        self._own, self._keeper, self._ledger = own, keeper, ledger
        self.method: str = own.config.solver.method
        self.tree, self.warnings = own.network.views.whole.spanning_tree(), list[str]()

    def warn(self, texts: Sequence[str], **context: object) -> None:
        for text in (with_peer_names(text, self._own.config.names) for text in texts):
            if text not in self.warnings:
                self.warnings.append(text)
                self._own.log.warning(text, **context)

    def record(self, entry: Round) -> None:
        sent, seconds = self._ledger.so_far()
        line = {"format": 1, **vars(entry), "bytes_sent": sent, "seconds": round(seconds, 4)}
        self._own.store.log_round(line)
        if self._own.on_round is not None:
            self._own.on_round(entry)

    async def write(self, result: Result) -> Result:
        await self._own.disk(lambda: self._own.store.write_result(result))
        return result

    async def finished(self, snapshot: Snapshot) -> Result:
        own, terms, x = self._own, snapshot.terms, snapshot.progress().x
        source = own.source.beside(tables=terms is not None)
        model, baseline = await own.compute(lambda: source.outputs(terms, x, snapshot.findings))
        self.warn(source.warnings)
        pooled = model.statistics.pooled if model.statistics else None
        sites = {str(remark): remark.site for remark in pooled.warnings} if pooled else {}
        for text in snapshot.warnings:
            if sites.get(text) != own.me:  # this site has its own in full
                self.warn([text], **{"told": True} if text in sites else {})
        # Before `auto`, the default was lbfgs.
        self.method = snapshot.method or self.method.replace("auto", "lbfgs")
        if model.classes is not None:
            own.log.info(f"classes: {listing([str(label) for label in model.classes])}")
        done, message = self._verdict(snapshot)
        if not own.network.confirmation.confirmed:
            message = f"stored result, not confirmed by every peer: {message}"
        result = self.so_far(snapshot.ending, 0 if done else NumericalError.exit_code, message)
        result = replace(result, model=model, baseline=baseline, accuracy=self._keeper.accuracy)
        plain = msgspec.json.decode(msgspec.json.encode(pooled))
        return replace(result, bounds=snapshot.bounds, masked=snapshot.masked, pooled=plain)

    def so_far(self, status: Any, exit_code: int, message: str) -> Result:
        network, usage = self._own.network, self._own.source.usage
        account, progress = self._ledger.account(), self._keeper.progress
        spent = {"gradient": account.gradient_s, "network": account.network_s}
        graph, other_s = network.views.whole, max(0.0, account.solve_s - sum(spent.values()))
        return Result(
            status=status,
            exit_code=exit_code,
            message=message,
            masked=self._keeper.masked,
            confirmed=network.confirmation.confirmed,
            peer=self._own.me,
            method=self.method,
            iterations=progress.iterations if progress else 0,
            rounds=progress.rounds if progress else 0,
            syncs=progress.syncs if progress else 0,
            epoch=network.views.current.number,
            loss=progress.loss if progress else None,
            gradient_norm=progress.gradient_norm if progress else None,
            dimension=progress.x.size if progress else None,
            rows=usage.rows_used if usage else None,
            data=msgspec.to_builtins(usage),
            warnings=[*self.warnings, *network.rejects.warnings],
            bytes_sent={"cheap": account.cheap_bytes, "reliable": account.reliable_bytes},
            seconds={"load": account.load_s, "wait": account.wait_s, "solve": account.solve_s},
            solve_seconds=spent | {"other": other_s},
            dropped_frames=dict(network.rejects.dropped),
            topology={
                "peers": graph.peers,
                "edges": None if graph.is_complete else graph.edges(),
                "tree": self.tree.edges(),
            },
        )

    def _verdict(self, snapshot: Snapshot) -> tuple[bool, str]:
        """Whether the run did what was asked, and a sentence on it."""
        after, solver = f"after {snapshot.iterations} iterations", self._own.config.solver
        if snapshot.ending == "converged":
            return True, f"converged {after}"
        if not solver.tolerance:
            return True, f"done {after}"
        share = (snapshot.gradient_norm or 0.0) / (snapshot.initial_norm or 1.0)
        short = f"the gradient is {share:.2g} of the first, and tolerance is {solver.tolerance:g}"
        if snapshot.ending == "max_iterations":
            return False, f"no convergence {after}: {short}. Raise solver.max_iterations to go on"
        if solver.method == "paper":
            return True, f"reached the noise floor of `paper` {after}: {short}"
        return False, (
            f"no further progress {after}: {short}. Either float64 allows no more, or the "
            "objective's value and gradient do not match"
        )
