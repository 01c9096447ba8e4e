"""An asyncio loop on a virtual clock: where it would wait, time jumps."""

import asyncio
import selectors


class _Jumping(selectors.SelectSelector):
    now = 0.0

    def select(self, timeout=None):
        assert timeout is not None, "deadlock: nothing is scheduled"
        self.now += timeout
        return []


class VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self):
        self._jumping = _Jumping()
        super().__init__(self._jumping)

    def time(self):
        return self._jumping.now


def run(job):
    """Like asyncio.run, but an exception in a callback fails the run too."""
    errors = []

    def fail(loop, context):
        errors.append(context.get("exception") or AssertionError(context["message"]))

    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        runner.get_loop().set_exception_handler(fail)
        result = runner.run(job)
    if errors:
        raise errors[0]
    return result
