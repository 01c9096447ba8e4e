"""Fit one model across machines that cannot pool their data, with no coordinator.

The names in `__all__` are the whole public API; every submodule is private.
"""

import importlib
from typing import TYPE_CHECKING

from peerd.core.errors import InputError, NumericalError, PeerdError, PeerLostError

if TYPE_CHECKING:
    from peerd.api import run_peer, run_peer_async, run_swarm
    from peerd.models.model import Model
    from peerd.node.result import Result
    from peerd.solver.objective import Objective
    from peerd.solver.run import Round
    from peerd.tables import FileOptions

__all__ = ["FileOptions", "Model", "Objective", "Result", "Round"]
__all__ += ["InputError", "NumericalError", "PeerLostError", "PeerdError"]
__all__ += ["run_peer", "run_peer_async", "run_swarm"]

# Imported on first use, so that the command can handle Ctrl-C before NumPy has loaded.
_HOMES = {
    "FileOptions": "tables",
    "Model": "models.model",
    "Objective": "solver.objective",
    "Result": "node.result",
    "Round": "solver.run",
    "run_peer": "api",
    "run_peer_async": "api",
    "run_swarm": "api",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'peerd' has no attribute {name!r}")
        return getattr(importlib.import_module(f"peerd.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
