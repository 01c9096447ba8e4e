"""The reference names everything that users can set or read."""

import argparse
import json
import re
from pathlib import Path

import numpy as np
import pytest

import peerd
from peerd.api.answer import write_answer
from peerd.cli.main import COMMANDS, build_parser
from peerd.core import limits
from peerd.models.problem import ProblemConfig
from peerd.node.config import NetworkConfig, PeerConfig
from peerd.solver.settings import SolverConfig
from peerd.study.policy import Policy
from peerd.tables import FileOptions
from peerd.tables.codebook.entries import Entry

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


def named_in(heading):
    """The first word of each piece of code in a section of the reference."""
    text = (ROOT / "docs" / "reference.md").read_text()
    section = text.split(f"\n### {heading}\n")[1].split("\n##")[0]
    return {code.split()[0] for code in re.findall(r"`([^`]+)`", section)}


@pytest.mark.parametrize(
    ("heading", "table"),
    [
        ("[problem]", ProblemConfig),
        ("[problem]", FileOptions),
        ("[columns]", Entry),
        ("[solver]", SolverConfig),
        ("[network]", NetworkConfig),
        ("[privacy]", Policy),
        ("[[peer]]", PeerConfig),
    ],
)
def test_every_setting(heading, table):
    assert set(table.__struct_fields__) <= named_in(heading)


@pytest.mark.parametrize("command", [None, *COMMANDS])
def test_every_flag(command):
    actions = [a for a in build_parser(command)._actions if a.help != argparse.SUPPRESS]
    flags = {flag for action in actions for flag in action.option_strings} - {"-h", "--help"}
    shared = (
        named_in("Settings as flags")
        if command in ("swarm", "init", "predict", "codebook")
        else set()
    )
    assert flags <= named_in(f"peerd {command or ''}".strip()) | shared


def test_every_output_field(site):
    shard = np.arange(12.0).reshape(6, 2) ** 2, np.arange(6) % 2
    peerd.run_swarm([shard, shard], out=site.folder / "out")
    site.ids = [1, 2]

    def keys(record):
        return set(record).union(*(keys(v) for v in record.values() if isinstance(v, dict)))

    assert set(site.model()) <= named_in("model.npz")
    assert keys(site.result()) <= named_in("result.json")
    assert set(site.rounds()[0]) <= named_in("rounds.jsonl")


def test_every_field_of_an_answer(tmp_path):
    """test_example_study.py does the same for each kind's statistics and columns."""
    write_answer(peerd.Answer("held", "request"), tmp_path)
    assert set(json.loads((tmp_path / "answer.json").read_text())) <= named_in("answer.json")


def test_every_method_of_a_study():
    text = (ROOT / "docs" / "python.md").read_text()
    for name in vars(peerd.Study):
        assert name.startswith("_") or re.search(rf"`{name}\b", text), name


def test_the_api_page_names_the_api_and_its_example_runs(capsys):
    text = (ROOT / "docs" / "python.md").read_text()
    assert all(re.search(rf"`(await )?{name}\b", text) for name in peerd.__all__)
    exec(re.search(r"```python\n(.*?)```", text, re.DOTALL)[1], {})
    assert capsys.readouterr().out.startswith("1 1.0986")  # log 3


def test_every_limit_is_stated():
    text = (ROOT / "docs" / "faults.md").read_text()
    for name, value in vars(limits).items():
        assert not name.isupper() or f"| {value:,} " in text, name


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\(([^):]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_docs_are_short():
    assert sum(len(page.read_text().split()) for page in PAGES) <= 23_000
