"""R as an oracle. A test that calls it is skipped where there is no R."""

import atexit
import functools
import io
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

# Loading survival takes longer than most scripts, so one R runs them all, each in a fork.
_SERVER = """
suppressMessages({library(survival); library(sandwich)})
say <- function(name, ...) cat(name, sprintf("%.17g", c(...)), "\\n")
.run <- function() {sink("output"); on.exit(sink()); source("script.R"); "done"}
.told <- file("stdin", "r")
cat("ready\\n")
while (length(.folder <- readLines(.told, 1))) {
    setwd(.folder)
    for (.name in readLines("packages")) suppressMessages(requireNamespace(.name, quietly = TRUE))
    cat(gsub("\\n", " ", parallel::mccollect(parallel::mcparallel(.run()))[[1]]), "\\n")
    flush(stdout())
}
"""


@functools.cache
def _server():
    if not shutil.which("Rscript"):
        return None
    lines = [part for line in _SERVER.splitlines() if line for part in ("-e", line)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    server = subprocess.Popen(["Rscript", *lines], text=True, **pipes)
    atexit.register(lambda: (server.kill(), server.wait()))
    return server if server.stdout.readline() == "ready\n" else None


def _run(script, text="", packages=()):
    if (server := _server()) is None:
        pytest.skip("needs R with survival and sandwich: r-cran-survival, r-cran-sandwich")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "script.R").write_text(script)
        Path(folder, "packages").write_text("".join(f"{name}\n" for name in packages))
        Path(folder, "rows.csv").write_text(text)
        print(folder, file=server.stdin, flush=True)
        assert (end := server.stdout.readline().strip()) == "done", end
        return Path(folder, "output").read_text()


@functools.cache
def needs(package):
    """It stays loaded for later scripts."""
    if _run(f"cat(isNamespaceLoaded('{package}'))", packages=[package]) != "TRUE":
        pytest.skip(f"needs R with {package}: r-cran-{package.lower()}")


def numbers(script, frame):
    """What the script passes to `say(name, numbers)`, by name. The frame is its `d`."""
    output = _run(f'd <- read.csv("rows.csv")\n{script}', frame.to_csv(index=False))
    lines = map(str.split, output.replace(" NA", " nan").splitlines())
    return {name: np.array(rest, float) for name, *rest in lines}


@functools.cache
def dataset(name):
    """One of the survival package's, or package::name."""
    return pd.read_csv(io.StringIO(_run(f"write.csv({name}, row.names = FALSE)")))
