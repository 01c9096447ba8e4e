"""Fit one model across machines that cannot pool their data, with no coordinator.

The names in `__all__` are the whole public API; every submodule is private.
"""

import importlib
from typing import TYPE_CHECKING

from peerd.core.errors import HeldError, InputError, NumericalError, PeerdError, PeerLostError

if TYPE_CHECKING:
    from peerd.api.answer import Answer
    from peerd.api.local import local_study
    from peerd.api.notebook import Study, connect
    from peerd.api.single_runs import run_peer, run_peer_async, run_swarm
    from peerd.models.model import Model
    from peerd.node.result import Result
    from peerd.solver.objective import Objective
    from peerd.solver.run import Round
    from peerd.tables import FileOptions

__all__ = ["FileOptions", "Model", "Objective", "Result", "Round"]
__all__ += ["InputError", "NumericalError", "PeerLostError", "PeerdError"]
__all__ += ["run_peer", "run_peer_async", "run_swarm"]
__all__ += ["Answer", "HeldError", "Study", "connect", "local_study"]

# Imported on first use, so that the command can handle Ctrl-C before NumPy has loaded.
_HOMES = {
    "FileOptions": "tables",
    "Model": "models.model",
    "Objective": "solver.objective",
    "Result": "node.result",
    "Round": "solver.run",
    **dict.fromkeys(("run_peer", "run_peer_async", "run_swarm"), "api.single_runs"),
    **dict.fromkeys(("Study", "connect"), "api.notebook"),
    "Answer": "api.answer",
    "local_study": "api.local",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'peerd' has no attribute {name!r}")
        return getattr(importlib.import_module(f"peerd.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
