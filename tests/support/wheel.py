"""peerd as a user gets it: built into a wheel, and installed outside the checkout."""

import importlib.util
import os
import shutil
import site
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).parents[2]
SOURCES = ("pyproject.toml", "README.md", "peerd")


def build_wheel(folder, **variables):
    source = folder / "source"
    source.mkdir()
    for name in SOURCES:
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, source / name)
    isolation = ["--no-isolation"] if importlib.util.find_spec("hatchling") else []
    build = [sys.executable, "-m", "build", "--wheel", *isolation, "--outdir", folder, source]
    _run(folder, *build, **variables)
    shutil.rmtree(source)
    (wheel,) = folder.glob("*.whl")
    return wheel


def install_wheel(folder):
    """Return the prefix of a new environment in `folder`, with `bin/peerd` and `bin/python`.

    It borrows this environment's dependencies, so that none is fetched.
    """
    wheel, prefix = build_wheel(folder), folder / "env"
    venv.create(prefix, symlinks=True)
    python = prefix / "bin" / "python"
    pip = [sys.executable, "-m", "pip", "--python", python]
    _run(folder, *pip, "install", "--no-deps", "--no-index", wheel)
    # A folder named in a .pth file comes after the wheel, and its own .pth files, among them
    # the editable install's, are not read.
    (packages,) = prefix.glob("lib/python*/site-packages")
    (packages / "dependencies.pth").write_text("\n".join(site.getsitepackages()))
    where = "import importlib.util as u; print(u.find_spec('peerd').origin)"
    assert Path(_run(folder, python, "-c", where).strip()).is_relative_to(packages)
    return prefix


def environment(prefix=None, **more):
    """The variables of a shell in which `prefix` is activated and the checkout is not seen."""
    variables = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    if prefix is not None:
        variables["PATH"] = f"{prefix / 'bin'}{os.pathsep}{variables['PATH']}"
    return variables | {name: str(value) for name, value in more.items()}


def _run(folder, *command, **variables):
    env = environment(**variables)
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
