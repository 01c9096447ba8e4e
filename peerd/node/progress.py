"""What a running peer is doing, for logs, `peerd status` and metrics."""

import msgspec

from peerd.node.peer import Peer


class Status(msgspec.Struct, frozen=True, kw_only=True):
    format: int = 1
    peer: int
    phase: str
    epoch: int
    round: int
    iterations: int
    syncs: int
    loss: float | None
    gradient_norm: float | None
    bytes_sent: dict[str, int]
    dropped_frames: dict[str, int]
    missing: list[str]  # peers that are not heard from
    awaiting: list[str]  # the live neighbour whose message is next
    stored: bool = False  # a finished checkpoint waits for the others to confirm it
    requests: dict[str, int] | None = None  # at a standing site: the open ones, by their state

    @classmethod
    def of(cls, peer: Peer) -> "Status":
        network, progress, account = peer.network, peer.keeper.progress, peer.ledger.account()
        liveness = network.liveness
        return cls(
            peer=peer.me,
            phase=peer.ledger.phase,
            epoch=network.views.current.number,
            round=progress.rounds if progress else 0,
            iterations=progress.iterations if progress else 0,
            syncs=progress.syncs if progress else 0,
            loss=progress.loss if progress else None,
            gradient_norm=progress.gradient_norm if progress else None,
            bytes_sent={"cheap": account.cheap_bytes, "reliable": account.reliable_bytes},
            dropped_frames=dict(network.rejects.dropped),
            missing=[liveness.describe(p) for p in liveness.missing(network.dead_edges)],
            awaiting=[liveness.describe(p) for p in liveness.awaited()],
            stored=peer.keeper.stored is not None and network.confirmation.doubt is None,
        )

    def line(self) -> str:
        if self.phase == "load":
            return "loading the data"
        if self.missing:
            more = f" and {len(self.missing) - 8} more" if len(self.missing) > 8 else ""
            why = " to confirm the stored result" if self.stored else ""
            return f"waiting for {', '.join(self.missing[:8])}{more}{why}"
        if self.stored:
            return "waiting for the others to confirm the stored result"
        if self.phase == "done":
            return "finished; waiting for the others to save the result"
        if self.loss is None or self.gradient_norm is None or self.phase == "wait":
            doing = "greeting" if self.phase == "wait" else "in the first round"
            return doing + "".join(f"; waiting for {peer}" for peer in self.awaiting)
        return (
            f"round {self.round}  loss {self.loss:.9g}  gradient {self.gradient_norm:.2e}  "
            f"syncs {self.syncs}  sent {human_bytes(sum(self.bytes_sent.values()))}"
        )


def human_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.2f} GB"
