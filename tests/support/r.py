"""R as an oracle. A test that calls it is skipped where there is no R."""

import functools
import io
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

_PRELUDE = """
suppressMessages({library(survival); library(sandwich)})
say <- function(name, ...) cat(name, sprintf("%.17g", c(...)), "\\n")
"""


@functools.cache
def _is_installed():
    command = ["Rscript", "-e", _PRELUDE.splitlines()[1]]
    return shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode


@functools.cache
def _has(package):
    command = ["Rscript", "-e", f"stopifnot(nzchar(system.file(package = '{package}')))"]
    return _is_installed() and not subprocess.run(command, capture_output=True).returncode


def needs(package):
    if not _has(package):
        pytest.skip(f"needs R with {package}: r-cran-{package}")


def _run(script, text=""):
    if not _is_installed():
        pytest.skip("needs R with survival and sandwich: r-cran-survival, r-cran-sandwich")
    lines = [part for line in (_PRELUDE + script).splitlines() if line for part in ("-e", line)]
    done = subprocess.run(["Rscript", *lines], input=text, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def numbers(script, frame):
    """What the script passes to `say(name, numbers)`, by name. The frame is its `d`."""
    output = _run(f'd <- read.csv(file("stdin"))\n{script}', frame.to_csv(index=False))
    lines = map(str.split, output.replace(" NA", " nan").splitlines())
    return {name: np.array(rest, float) for name, *rest in lines}


@functools.cache
def dataset(name):
    """One of those in the survival package."""
    return pd.read_csv(io.StringIO(_run(f"write.csv({name}, row.names = FALSE)")))
