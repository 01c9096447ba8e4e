"""Noticing that more steps will not help."""

import math


class StallWatch:
    """Progress is a new lowest loss, by more than rounding, or a new shortest gradient."""

    def __init__(self) -> None:
        self.stalled = False
        self.oscillates = False  # stalled well above the lowest loss, as a step too long does
        self._loss = self._norm = math.inf
        self._progress_at = 0
        self._first_scale = 0.0
        self._rose = False

    def observe(self, iteration: int, loss: float, loss_scale: float, norm: float) -> None:
        fell = loss < self._loss - 1e-13 * loss_scale
        if fell or norm < 0.999 * self._norm:
            self._loss = loss if fell else self._loss
            self._norm = min(self._norm, norm)
            self._progress_at, self._rose = iteration, False
        # Near a perfect fit the loss is all rounding, so a rise is judged by the first loss too.
        self._first_scale = self._first_scale or loss_scale
        self._rose |= loss > self._loss + 1e-5 * max(loss_scale, self._first_scale)
        # A slow run has earned more patience.
        if iteration - self._progress_at > max(100, self._progress_at // 4):
            self.stalled, self.oscillates = True, self._rose
