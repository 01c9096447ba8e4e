"""Watching the masks: none may cover two values."""

import contextlib
from types import SimpleNamespace
from unittest.mock import patch

from peerd.network.collectives.masks import Masks


@contextlib.contextmanager
def watching_masks():
    """Yield, for each pair (site, partner), the masks that the site has drawn so far."""
    drawn, seen, reused, make = {}, set(), [], Masks.__init__

    def watched(me, other, stream):
        def update(zeros):
            mask = stream.update(zeros)
            drawn.setdefault((me, other), []).append(mask)
            # Windows at every offset of its start, so that a shifted stream is caught too.
            for start in range(min(len(mask) - 15, 64)):
                if (me, mask[start : start + 16]) in seen:
                    reused.append((me, other))
                seen.add((me, mask[start : start + 16]))
            return mask

        return SimpleNamespace(update=update)

    def init(self, me, sites, keys):
        make(self, me, sites, keys)
        pairs = zip(keys, self._streams, strict=True)
        self._streams = [(adds, watched(me, other, stream)) for other, (adds, stream) in pairs]

    with patch.object(Masks, "__init__", init):
        yield drawn
    assert not reused, f"a mask was used twice, by the pairs {set(reused)}"
