"""Running one request at one site, beside others."""

import asyncio
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import msgspec
from msgspec.structs import replace

from peerd.core import limits
from peerd.core.errors import PeerdError, PublicError
from peerd.core.log import Logger, quiet_logger
from peerd.core.worker import Compute
from peerd.network.collectives.group import Group
from peerd.node.serving.admission import Refusal
from peerd.node.serving.desk import Desk
from peerd.node.serving.holdings import Data
from peerd.node.serving.state import Entry
from peerd.solver.minimise import Host
from peerd.study.guards import Guards, RefusedError
from peerd.study.question import Bench, Outcome, Question
from peerd.study.release.nearness import OwnSet
from peerd.study.release.rules import Objection, Rules

T = TypeVar("T")

_TICK_S = 0.25
_PARTS_MB = 200  # of one request at once. Larger parts wait for the processor, not for the links


class Ready(NamedTuple):
    """An answer that has yet to be judged with the others."""

    answer: bytes
    share: bytes
    objections: list[Objection]
    sets: list[OwnSet]


@dataclass(frozen=True)
class Runner:
    desk: Desk
    worker: Callable[
        [], AbstractContextManager[Compute]
    ]  # a thread, so no request waits for another
    draw: Callable[[int], bytes]
    log: Logger

    async def run(
        self, entry: Entry, data: Data, group: Group, every: Sequence[Rules]
    ) -> Ready | None:
        """None if it has failed here, which its entry then says."""
        desk, most = self.desk, self.desk.admission.config.policy.limits.max_seconds
        work = asyncio.create_task(self._answer(entry, data, group, every))
        try:
            spent = 0.0
            while not (await asyncio.wait([work], timeout=min(_TICK_S, most)))[0]:
                spent += min(_TICK_S, most) * (not desk.absent())  # an absent site is not its fault
                if spent >= most:
                    desk.refuse(entry, Refusal("max_seconds", f"it took more than {most:g} s"))
                    return None
            return work.result()
        except RefusedError as error:
            self.log.warning(f"request {entry.id}: {error}")
            desk.refuse(entry, Refusal("guards", "one of its guards does not allow these rows"))
        except PeerdError as error:
            if str(error) != error.shared:
                self.log.warning(f"request {entry.id}: {error}")
            place = "" if isinstance(error, PublicError) else f"at {desk.name}, "
            desk.end(entry, "failed", "analysis", place + error.shared, error.exit_code)
        except MemoryError:
            desk.refuse(entry, Refusal("max_memory_mb", "it ran out of memory"))
        except Exception as error:
            self.log.error(f"request {entry.id}: a fault in peerd", exc_info=error)
            desk.end(entry, "failed", "analysis", f"a fault in peerd at {desk.name}", 1)
        finally:
            work.cancel()
        return None

    async def _answer(
        self, entry: Entry, data: Data, group: Group, every: Sequence[Rules]
    ) -> Ready:
        admission = self.desk.admission
        analysis, policy = (
            admission.of_question(entry.question, data.table),
            admission.config.policy,
        )
        assert not isinstance(analysis, Refusal)  # it was admitted with this data
        # Guards that are not set would only warn, and the release checks do that work.
        quiet = {"min_rows": policy.min_rows or 0, "min_count": policy.min_count or 1}
        guards = Guards(admission.me, replace(policy, **quiet), True)
        with self.worker() as worker:

            async def compute(job: Callable[[], T], operations: float = math.inf) -> T:
                await asyncio.sleep(0)  # or a lone site's brief jobs would never yield the loop
                return await worker(job, operations)

            host = Host(compute, quiet_logger())
            cells = min(policy.limits.max_memory_mb, _PARTS_MB) * 1e6 / 8
            bench = Bench(data.table, data.keys, guards, every, host, group, self.draw(32), cells)
            outcome, measures = await analysis.run(bench)
        # The last bits of a p-value differ between machines, and all must release the same bytes.
        kind = msgspec.json.decode(entry.question, type=Question).kind
        roots = await group.from_root(
            msgspec.msgpack.encode(replace(outcome, kind=kind, model=None))
        )
        outcome = replace(msgspec.msgpack.decode(roots, type=Outcome), model=outcome.model)
        if len(answer := msgspec.msgpack.encode(outcome)) > limits.MAX_ANSWER_BYTES - 16:
            raise PublicError("the answer is too large. Use fewer terms")
        return Ready(answer, self.draw(16), measures.objections(policy.release), measures.sets)
