"""`paper`: Algorithm 1 on a mesh and Algorithm 2 on any other graph, to the letter.

On a mesh a peer whose trigger fired says so in place of its next gradient, so the vote costs no
round trip; the others have then computed one gradient in vain. On other graphs the vote has to
reach beyond the neighbours, and goes through the tree.

The paper leaves the stopping criterion open. Here it reads the mean step between two syncs,
which every peer knows for free, and an exact gradient is summed only to confirm the end.
"""

import math
import struct
from collections.abc import Callable

from peerd.core.vectors import Vector, norm
from peerd.network.codecs import Codec, LatticeCodec
from peerd.network.collectives.notes import Notes
from peerd.network.collectives.sums import average
from peerd.network.links import Channel
from peerd.solver import triggers
from peerd.solver.run import BLOW_UP, Ending, Run
from peerd.solver.steps import GradientStep

_FIRED = b""
_LOSS = struct.Struct("<d")
_PATIENCE_SYNCS = 30
_LONGEST_INNER_LOOP = 100_000


class Paper:
    takes_back = True

    def __init__(self, run: Run, codec: Callable[[int, float], Codec] = LatticeCodec) -> None:
        self._run, self._group, self._settings = run, run.group, run.settings
        assert run.settings.step_size is not None
        self._step_size = run.settings.step_size
        self._step = GradientStep(self._step_size)
        size, epsilon = run.progress.x.size, run.settings.epsilon
        self._encoder = codec(size, epsilon)
        self._decoders = {j: codec(size, epsilon) for j in run.group.graph.neighbours[run.group.me]}
        self._is_mesh = run.group.graph.is_complete
        peers = run.group.size  # on average, an h holds this share of all gradients:
        self._heard_share = (peers + 2 * len(run.group.graph.edges())) / peers**2
        self._ahead: Vector | None = None  # the next h, if it came with the vote
        self._loss = self._length = self._error = 0.0
        self._usual_length: float | None = None
        self._synced = run.progress.x, run.progress.iterations
        self._own_pace = self._pace = self._best_pace = math.inf
        self._syncs_since_best = 0

    async def exchange(self, x: Vector) -> Vector:
        progress = self._run.progress
        if progress.initial_norm is None and self._settings.tolerance:
            _, progress.initial_norm = await self._run.check(x)
        h, self._ahead = self._ahead, None
        if h is None:
            h = await self._swap(x)
        assert h is not None
        self._length = norm(h)
        if self._usual_length is None:
            own = (await self._run.evaluate(x)).norm
            self._usual_length = self._length + own + self._settings.error_bound * self._group.size
        if self._length > BLOW_UP * self._usual_length > 0:
            raise self._run.diverged(f"the gradient's norm grew to {self._length:.3g}")
        return h

    async def step(self, x: Vector, h: Vector) -> Vector:
        return self._step.propose(x, h)

    async def fires(self, x: Vector, k: int) -> bool:
        settings, progress = self._settings, self._run.progress
        loss, error = self._loss, self._error
        # Rounding is an error too; without it, a gradient of 1e30 would never fire the trigger.
        bound = max(settings.error_bound, 1e-15 * (self._usual_length or 0.0))
        fired = triggers.counting_fires(k, self._length, settings.r, bound, self._group.size)
        # A run can only end at a sync, so one is called when it is time to end.
        overdue = k > max(settings.max_iterations, _LONGEST_INNER_LOOP)
        fired = fired or overdue or self._length <= self._run.threshold / 2
        if not self._is_mesh:
            (loss,), (vote,), _ = await self._group.pool(Notes([loss], [float(fired)]))
            fired = vote > 0
        elif settings.r > 0:  # with r = 0 every peer knows that all have fired
            self._ahead = await self._swap(None if fired else x)
            fired = self._ahead is None
        if k == 1 or not fired:
            progress.x, progress.iterations = x, progress.iterations + 1
        progress.loss, progress.gradient_norm = loss, self._length
        self._run.record(loss, self._length, error, None, fired)
        return fired

    async def average(self, x: Vector) -> Vector:
        progress = self._run.progress
        # The pace rides along one sync late, so that all peers decide on the same bits.
        x, notes = await average(self._group, x, Notes(maxima=[self._own_pace]))
        self._pace = notes.maxima[0]
        old_x, old_iterations = self._synced
        steps = progress.iterations - old_iterations
        self._own_pace = norm(x - old_x) / (self._step_size * steps) / self._heard_share
        self._synced = x, progress.iterations
        progress.x, progress.syncs = x, progress.syncs + 1
        return x

    async def stops(self, x: Vector) -> bool:
        run, pace = self._run, self._pace
        self._syncs_since_best += 1
        if pace < 0.9999 * self._best_pace:  # by more than rounding: the replicas may be cycling
            self._best_pace, self._syncs_since_best = pace, 0
        in_the_ball = pace <= self._settings.epsilon * self._group.size
        stalled = in_the_ball and self._syncs_since_best >= _PATIENCE_SYNCS
        ending: Ending
        if self._settings.tolerance and (stalled or pace <= run.threshold / 2 or not run.threshold):
            ending = "noise_floor"
        elif run.progress.iterations >= self._settings.max_iterations:
            ending = "max_iterations"
        else:
            return False
        loss, length = await self._run.check(x)
        run.finish(x, loss, length, "converged" if length <= run.threshold else ending)
        return True

    async def _swap(self, x: Vector | None) -> Vector | None:
        """Trade gradients at x, or with None say that the trigger fired. None if anyone's did."""
        message, h = _FIRED, None
        if x is not None:
            local = await self._run.evaluate(x)
            payload, self._error = self._encoder.encode(local.gradient)
            message, h, self._loss = _LOSS.pack(local.loss) + payload, local.gradient, local.loss
        for peer in self._decoders:
            self._group.send(peer, message, Channel.CHEAP)
        for peer, decoder in self._decoders.items():
            theirs = await self._group.receive(peer)
            if theirs == _FIRED:
                h = None
                continue
            gradient = decoder.decode(theirs[_LOSS.size :])  # even in vain: it is a difference
            h = None if h is None else h + gradient
            self._loss += _LOSS.unpack_from(theirs)[0] if self._is_mesh else 0.0
        return h
