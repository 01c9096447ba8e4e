"""Hatchling's build hook: compile the kernels if there is a compiler, and else do without."""

import os
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_LIBRARY = "peerd/core/kernels/_compiled.abi3.so"
# A fused multiply-add would round differently from NumPy's two operations.
_FLAGS = ["-O3", "-shared", "-fPIC", "-fopenmp-simd", "-fno-math-errno", "-ffp-contract=off"]


class Kernels(BuildHookInterface):  # type: ignore[type-arg]
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = tempfile.TemporaryDirectory()
        if os.environ.get("PEERD_PURE_PYTHON"):
            return
        in_checkout = Path(self.root, _LIBRARY)
        is_editable = version == "editable"
        library = in_checkout if is_editable else Path(self._scratch.name, in_checkout.name)
        try:
            _compile(in_checkout.with_name("compiled.c"), library)
        except (OSError, subprocess.CalledProcessError) as error:
            library.unlink(missing_ok=True)  # an older one would not match the source
            self.app.display_warning(f"peerd will use NumPy for its kernels: {error}")
            return
        if not is_editable:
            platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data.update(pure_python=False, tag=f"cp311-abi3-{platform}")
            build_data["force_include"][str(library)] = _LIBRARY

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()


def _compile(source: Path, library: Path) -> None:
    command = [*shlex.split(os.environ.get("CC") or "cc"), *_FLAGS]
    command += ["-undefined", "dynamic_lookup"] if sys.platform == "darwin" else []
    command += ["-I", sysconfig.get_path("include"), str(source)]
    # Running processes and other installs from this checkout must never see half a file.
    with tempfile.TemporaryDirectory(prefix=".build-", dir=library.parent) as scratch:
        built = Path(scratch, library.name)
        subprocess.run([*command, "-o", built, "-lm"], check=True)
        # A compiler may succeed with a library that this Python cannot load.
        load = "import sys; sys.path.insert(0, sys.argv[1]); import _compiled"
        subprocess.run([sys.executable, "-c", load, scratch], check=True)
        built.replace(library)
