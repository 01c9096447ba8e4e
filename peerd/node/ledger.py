"""Where one process's time and bytes have gone."""

import asyncio
from collections import Counter
from typing import Literal, NamedTuple

from peerd.network.links import Channel
from peerd.node.checkpoint import Account
from peerd.solver.run import Run

Phase = Literal["load", "wait", "solve", "done"]


class Work(NamedTuple):
    """What this process itself has done. It only grows, and never by what it was handed."""

    rounds: int
    iterations: int
    syncs: int
    bytes_sent: dict[str, int]


class Ledger:
    def __init__(self, bytes_sent: list[int]) -> None:
        self.phase: Phase = "load"
        self.earlier = Account()  # of the processes that this one resumes
        self._bytes_sent = bytes_sent
        self._clock = asyncio.get_running_loop().time
        self._since = self._clock()
        self._closed = Account()
        self._run: Run | None = None
        self._final: Account | None = None
        self._done: Counter[str] = Counter()  # in earlier epochs
        self._inherited: Counter[str] = Counter()  # by this epoch's solve
        self._final_bytes: list[int] | None = None

    def enter(self, phase: Phase) -> None:
        self._closed += self._open_phase()
        self.phase, self._since = phase, self._clock()

    def follow(self, run: Run | None) -> None:
        """Count this epoch's solve, and let go of the last one's vectors."""
        self._closed += self._open_run()
        self._done += self._counts() - self._inherited
        self._run = run
        self._inherited = self._counts()

    def freeze(self, account: Account | None = None) -> None:
        """End the count, so that the metrics, the result and the checkpoint all agree."""
        self._final = account or self.account()
        if account is None:  # a stored result may yet be withdrawn
            self._final_bytes = list(self._bytes_sent)
        self.enter("done")

    def thaw(self) -> None:
        self._final, self.earlier = None, Account()

    def account(self) -> Account:
        if self._final is not None:
            return self._final
        cheap, reliable = self._bytes_sent[Channel.CHEAP], self._bytes_sent[Channel.RELIABLE]
        sent = Account(cheap_bytes=cheap, reliable_bytes=reliable)
        return self.earlier + self._closed + self._open_phase() + self._open_run() + sent

    def so_far(self) -> tuple[dict[str, int], float]:
        """During a solve: the bytes and seconds of `account`, cheaply enough for every round."""
        earlier, (cheap, reliable) = self.earlier, self._bytes_sent
        sent = {"cheap": earlier.cheap_bytes + cheap, "reliable": earlier.reliable_bytes + reliable}
        return sent, earlier.solve_s + self._closed.solve_s + self._clock() - self._since

    def work(self) -> Work:
        done = self._done + (self._counts() - self._inherited)
        sent = self._final_bytes or self._bytes_sent
        by_channel = {channel.name.lower(): sent[channel] for channel in Channel}
        return Work(done["rounds"], done["iterations"], done["syncs"], by_channel)

    def _counts(self) -> Counter[str]:
        if self._run is None:
            return Counter()
        progress = self._run.progress
        return Counter(rounds=progress.rounds, iterations=progress.iterations, syncs=progress.syncs)

    def _open_phase(self) -> Account:
        account = Account()
        if self.phase != "done":
            setattr(account, f"{self.phase}_s", self._clock() - self._since)
        return account

    def _open_run(self) -> Account:
        if self._run is None:
            return Account()
        return Account(gradient_s=self._run.gradient_s, network_s=self._run.network_s)
