"""Finding the user's `module:factory`."""

import importlib
import importlib.util
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from peerd.core.errors import InputError


def load_factory(reference: str, folder: Path, key: str) -> Callable[..., Any]:
    """Look for the module in `folder`, then among installed packages."""
    module_name, _, name = reference.partition(":")
    try:
        module = _import(module_name, folder)
    except Exception as error:
        raise InputError(
            f"{key}: cannot import {module_name!r} from {folder} or the installed packages: "
            f"{type(error).__name__}: {error}"
        ) from error
    factory: Callable[..., Any] | None = getattr(module, name, None)
    if not callable(factory):
        raise InputError(f"{key}: module {module_name!r} has no function {name!r}")
    return factory


def _import(name: str, folder: Path) -> ModuleType:
    if str(folder) not in sys.path:
        # Last, so that the module finds its siblings and none of them hides a library.
        sys.path.append(str(folder))
        importlib.invalidate_caches()
    stem = folder.joinpath(*name.split("."))
    for path in (stem.with_suffix(".py"), stem / "__init__.py"):
        if path.is_file():
            # Under a name of its own, since a library of the same name may be loaded.
            top = name if "." in name else f"_peerd_plugin_{name}"
            spec = importlib.util.spec_from_file_location(top, path)
            assert spec is not None and spec.loader is not None
            module = sys.modules[top] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            return module
    return importlib.import_module(name)
