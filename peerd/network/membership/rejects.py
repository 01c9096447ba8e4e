"""The record of the frames that were dropped, and of the strangers that were turned away."""

from collections import Counter

from peerd.core import limits
from peerd.core.log import Logger


class Rejects:
    def __init__(self, log: Logger) -> None:
        self.dropped: Counter[str] = Counter()
        self.warnings: list[str] = []  # for the result; they have been logged
        self._log = log

    def frame(self, fault: str) -> None:
        self.dropped[fault] += 1
        count = self.dropped[fault]
        if fault not in ("stale", "duplicate") and str(count).rstrip("0") == "1":
            self._log.warning(f"dropped a {fault} frame ({count} so far)")

    def stranger(self, who: str) -> None:
        warning = (
            f"{who} tried to join, and is not in our peers.toml; the run goes on without it. "
            "If it belongs, give every peer the same file and start again"
        )
        if len(self.warnings) == limits.MAX_STRANGERS and warning not in self.warnings:
            warning = "yet more peers that are not in our peers.toml tried to join"
        if len(self.warnings) <= limits.MAX_STRANGERS and warning not in self.warnings:
            self.warnings.append(warning)
            self._log.warning(warning)
