"""The inner loops of the codec and of L-BFGS: compiled if the install could, else in NumPy."""

import contextlib
import importlib
import os
from typing import TYPE_CHECKING

from peerd.core.kernels import plain as loops

__all__ = ["loops"]

if not TYPE_CHECKING and not os.environ.get("PEERD_PURE_PYTHON"):
    with contextlib.suppress(ImportError):
        loops = importlib.import_module("peerd.core.kernels._compiled")
