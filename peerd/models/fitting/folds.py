"""Dealing a site's rows into the folds of a cross-validation."""

import hashlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from peerd.core.vectors import Vector
from peerd.models.families import Response

_MOST_COPIES = 10_000_000


def draw_folds(peer: int, response: Response, folds: int) -> NDArray[np.intp]:
    """Shuffle the rows and deal them out, class by class, so that each fold gets some of each."""
    kinds = response.target if response.classes else response.event
    if (clusters := response.clusters) is None:
        return _deal(peer, len(response.target), kinds, folds)
    highest = np.zeros(clusters.max(initial=-1) + 1, np.intp)  # a cluster goes whole, by this class
    np.maximum.at(highest, clusters, 0 if kinds is None else kinds)
    return _deal(peer, len(highest), highest, folds)[clusters]


def _deal(peer: int, count: int, kinds: NDArray[Any] | None, folds: int) -> NDArray[np.intp]:
    # Unlike NumPy's generators, a hash gives the same stream in every version.
    keys = np.frombuffer(hashlib.shake_128(b"peerd folds %d" % peer).digest(8 * count), "<u8")
    order = np.lexsort((keys,) if kinds is None else (keys, kinds))
    drawn = np.empty(count, np.intp)
    drawn[order] = (np.arange(count) + peer) % folds
    return drawn


def held_out(peer: int, response: Response, folds: int) -> Iterator[Vector]:
    """For each fold, each row's weight in it. A row that repeats is dealt copy by copy."""
    count = len(response.target)
    weights = np.ones(count) if response.weights is None else response.weights
    is_whole = response.weights is None or not response.repeats or response.clusters is not None
    if is_whole or (weights % 1).any():
        drawn = draw_folds(peer, response, folds)
        return (weights * (drawn == fold) for fold in range(folds))
    each = weights // folds * (weights.sum() > _MOST_COPIES)  # too many to shuffle
    rows = np.repeat(np.arange(count), (weights - each * folds).astype(np.intp))
    event = None if response.event is None else response.event[rows]
    drawn = draw_folds(peer, replace(response, target=response.target[rows], event=event), folds)
    return (each + np.bincount(rows[drawn == fold], minlength=count) for fold in range(folds))
