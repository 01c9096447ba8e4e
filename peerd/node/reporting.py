"""Putting a peer's state into a `Result`."""

from dataclasses import dataclass, replace
from typing import Any

import msgspec

from peerd.core.errors import NumericalError
from peerd.models.model import Model
from peerd.network.membership.network import Network
from peerd.network.topology import Graph, Tree
from peerd.node.config import SolverConfig
from peerd.node.result import Result
from peerd.node.state import Account, Snapshot
from peerd.solver.run import Progress
from peerd.study.usage import Usage


@dataclass(frozen=True)
class Summary:
    peer: int
    method: str
    solver: SolverConfig
    graph: Graph
    tree: Tree
    network: Network
    account: Account
    progress: Progress | None
    usage: Usage | None
    warnings: list[str]
    masked: bool

    def finished(self, snapshot: Snapshot, model: Model, accuracy: float | None) -> Result:
        done, message = self._verdict(snapshot)
        if not self.network.confirmed:
            message = f"stored result, not confirmed by every peer: {message}"
        result = self.unfinished(snapshot.ending, 0 if done else NumericalError.exit_code, message)
        pooled = msgspec.json.decode(
            msgspec.json.encode(model.statistics and model.statistics.pooled)
        )
        return replace(
            result, pooled=pooled, model=model, accuracy=accuracy, bounds=snapshot.bounds
        )

    def unfinished(self, status: Any, exit_code: int, message: str) -> Result:
        account, progress = self.account, self.progress
        other_s = max(0.0, account.solve_s - account.gradient_s - account.network_s)
        return Result(
            status=status,
            exit_code=exit_code,
            message=message,
            masked=self.masked,
            confirmed=self.network.confirmed,
            peer=self.peer,
            method=self.method,
            iterations=progress.iterations if progress else 0,
            rounds=progress.rounds if progress else 0,
            syncs=progress.syncs if progress else 0,
            epoch=self.network.view.number,
            loss=progress.loss if progress else None,
            gradient_norm=progress.gradient_norm if progress else None,
            bounds=None,
            dimension=progress.x.size if progress else None,
            rows=self.usage.rows_used if self.usage else None,
            data=msgspec.to_builtins(self.usage),
            warnings=[*self.warnings, *self.network.warnings],
            accuracy=None,
            bytes_sent={"cheap": account.cheap_bytes, "reliable": account.reliable_bytes},
            seconds={"load": account.load_s, "wait": account.wait_s, "solve": account.solve_s},
            solve_seconds={
                "gradient": account.gradient_s,
                "network": account.network_s,
                "other": other_s,
            },
            dropped_frames=dict(self.network.dropped),
            topology={
                "peers": self.graph.peers,
                "edges": None if self.graph.is_complete else self.graph.edges(),
                "tree": self.tree.edges(),
            },
            model=None,
        )

    def _verdict(self, snapshot: Snapshot) -> tuple[bool, str]:
        """Whether the run did what was asked, and a sentence on it."""
        after = f"after {snapshot.iterations} iterations"
        if snapshot.ending == "converged":
            return True, f"converged {after}"
        if not self.solver.tolerance:
            return True, f"done {after}"
        share = (snapshot.gradient_norm or 0.0) / (snapshot.initial_norm or 1.0)
        short = (
            f"the gradient is {share:.2g} of the first, and tolerance is {self.solver.tolerance:g}"
        )
        if snapshot.ending == "max_iterations":
            return False, f"no convergence {after}: {short}. Raise solver.max_iterations to go on"
        if self.solver.method == "paper":
            return True, f"reached the noise floor of `paper` {after}: {short}"
        return False, (
            f"no further progress {after}: {short}. Either float64 allows no more, or the "
            "objective's value and gradient do not match"
        )
