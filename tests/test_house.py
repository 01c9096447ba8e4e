"""The rules of the package's layout that import-linter does not check."""

import ast
import re
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
SOURCES = sorted((ROOT / "peerd").rglob("*.py"))


def test_no_file_is_long_and_no_name_stands_twice():
    assert not [path for path in SOURCES if path.read_text().count("\n") > 300]
    names = Counter(path.name for path in SOURCES if path.name != "__init__.py")
    assert max(names.values()) == 1, names.most_common(3)


def test_no_module_imports_itself_by_way_of_others_even_for_its_types():
    modules = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in SOURCES}
    modules = {name.removesuffix(".__init__"): path for name, path in modules.items()}
    uses = {name: set() for name in modules}
    for name, path in modules.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                inner = (f"{node.module}.{alias.name}" for alias in node.names)
                uses[name] |= {full if full in modules else node.module for full in inner}
    order = list(TopologicalSorter(uses).static_order())
    assert order.index("peerd.core.errors") < order.index("peerd.api.single_runs")


def test_the_engines_example_runs_on_the_network_and_the_solver_alone():
    example = re.search(r"```python\n(.*?)```", (ROOT / "docs/internals.md").read_text(), re.S)[1]
    wings = "import sys; print(*sorted({m.split('.')[1] for m in sys.modules if 'peerd.' in m}))"
    output = subprocess.check_output(
        [sys.executable, "-c", example + wings], text=True, timeout=100
    )
    *points, used = output.splitlines()
    assert used == "core network solver"
    found = [np.fromstring(line.strip("[]"), sep=" ") for line in points]
    np.testing.assert_allclose(found, [[2, -2]] * 3, rtol=1e-4)
