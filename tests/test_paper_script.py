import sys
from pathlib import Path


def test_the_experiment_with_a_few_starts(site):
    script = Path(__file__).parents[1] / "scripts" / "measure" / "paper"
    arguments = ["--starts", "2", "--periods", "1", "200", "--out", "paper.png"]
    output = site.spawn([sys.executable, script, *arguments]).finish()
    table = [line.strip("| ").split(" | ") for line in output.splitlines() if line.startswith("|")]
    rows = {name: cells for name, *cells in table}
    floors, bounds = (list(map(float, rows[name])) for name in ("floor", "Proposition 1's bound"))
    assert all(floor <= bound for floor, bound in zip(floors, bounds, strict=True))
    assert 3e5 < floors[-1] / floors[0] < 3e6  # it grows as ε²
    assert (site.folder / "paper.png").read_bytes().startswith(b"\x89PNG")
