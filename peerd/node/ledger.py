"""Where one process's time and bytes have gone."""

import asyncio
from typing import Literal

from peerd.algorithm.run import Run
from peerd.node.state import Account
from peerd.transport.links import Channel

Phase = Literal["load", "wait", "solve", "done"]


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

    def enter(self, phase: Phase) -> None:
        self._closed += self._open_phase()
        self.phase, self._since = phase, self._clock()

    def follow(self, run: Run | None) -> None:
        """Count this epoch's solve, and let go of the last one's vectors."""
        self._closed += self._open_run()
        self._run = run

    def freeze(self, account: Account | None = None) -> None:
        """End the count, so that the metrics, the result and the checkpoint all agree."""
        self._final = account or self.account()
        self.enter("done")

    def thaw(self) -> None:
        self._final, self.earlier = None, Account()

    def account(self) -> Account:
        if self._final is not None:
            return self._final
        cheap, reliable = self._bytes_sent[Channel.CHEAP], self._bytes_sent[Channel.RELIABLE]
        sent = Account(cheap_bytes=cheap, reliable_bytes=reliable)
        return self.earlier + self._closed + self._open_phase() + self._open_run() + sent

    def _open_phase(self) -> Account:
        account = Account()
        if self.phase != "done":
            setattr(account, f"{self.phase}_s", self._clock() - self._since)
        return account

    def _open_run(self) -> Account:
        if self._run is None:
            return Account()
        return Account(gradient_s=self._run.gradient_s, network_s=self._run.group.waited_s)
