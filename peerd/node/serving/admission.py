"""Whether a site takes a request at all: who asks, for what, and at what cost."""

from dataclasses import dataclass
from typing import NamedTuple

import msgspec

from peerd.core.errors import InputError
from peerd.node.config import Config
from peerd.node.serving.messages import Ask
from peerd.study.analyses import analysis_of
from peerd.study.question import Analysis, Question, digest_of
from peerd.tables.loaded import Loaded
from peerd.tables.readers.labels import column_key, quote


class Refusal(NamedTuple):
    rule: str
    reason: str


@dataclass(frozen=True)
class Admission:
    config: Config
    me: int

    def of_analyst(self, analyst: int) -> Refusal | None:
        listed = self.config.policy.release.analysts
        known = {str(analyst), column_key(self.config.analysts[analyst].name or "")}
        if listed is None or known.intersection(column_key(str(name)) for name in listed):
            return None
        return Refusal("analysts", "it does not list this analyst")

    def of_ask(self, ask: Ask, pending: int) -> Refusal | None:
        """`pending` would be the analyst's requests here."""
        most = self.config.policy.limits
        if len(ask.questions) > most.max_plan:
            return Refusal("max_plan", f"it takes at most {most.max_plan} analyses in a plan")
        if pending > most.max_queue:
            return Refusal(
                "max_queue", f"it lets at most {most.max_queue} of an analyst's requests wait"
            )
        return self.of_analyst(ask.analyst)

    def of_question(self, raw: bytes, table: Loaded) -> Refusal | Analysis:
        config, most = self.config, self.config.policy.limits
        if len(raw) > most.max_request_bytes:
            return Refusal(
                "max_request_bytes", f"it takes at most {most.max_request_bytes:,} bytes"
            )
        try:
            question = msgspec.json.decode(raw, type=Question)
            if question.study != digest_of(config.study):
                reason = (
                    "its codebook or its sites' names differ; give everyone the same peers.toml"
                )
                return Refusal("codebook", reason)
            analysis = analysis_of(question, config.study)
        except (msgspec.DecodeError, RecursionError, InputError) as error:
            return Refusal("request", str(error)[:1000])
        for key in analysis.columns:
            if not config.guards(self.me).allows(key):
                return Refusal("columns", f"its policy does not allow the column {quote(key)}")
            if not table.has(key):
                return Refusal("data", f"it has no column {quote(key)}")
        if config.policy.masked is True and not analysis.is_maskable:
            return Refusal("masked", "it demands masks, which this method cannot have")
        # Rows are counted in powers of two, lest a search for the limit tell their number.
        cells = 2 ** table.size.bit_length() * analysis.width + 8 * analysis.coefficients**2
        if 8 * cells > most.max_memory_mb * 1e6:
            reason = f"the request would need more than {most.max_memory_mb:,} MB. Use fewer terms"
            return Refusal("max_memory_mb", reason)
        return analysis
