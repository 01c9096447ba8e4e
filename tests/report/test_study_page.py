import json
import re
import runpy
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote
from xml.etree import ElementTree

import numpy as np
import pytest

from peerd.api.answer import Answer, write_answer
from peerd.report import answer_plots, estimates
from peerd.report.study_page import Asking, write_study
from tests.report.paper import ARMS, answers
from tests.support.processes import PEERD

EXAMPLE = Path(__file__).parents[2] / "docs" / "examples" / "hospitals"
MARKED = {
    "female": "<u>female</u>",
    'label = "Age': 'label = "<b>$x^$</b><img src=x> Age at the first visit to the hospital',
    'name = "north"': 'name = "<i>north</i>"',
    'name = "Table 1"': 'name = "Table &lt;1&gt;"',  # a folder's name can have no <
    "# Smoking": "# </pre><script>alert(1)</script>",
}
# The report allows no script, so a page around it measures it.
FRAME = """<!doctype html><body><script>
function measure(frame) {
  const page = frame.contentDocument, all = css => [...page.querySelectorAll(css)];
  const seen = cell => cell.offsetWidth && cell.getBoundingClientRect().right <= 390;
  document.body.append("FOUND" + encodeURIComponent(JSON.stringify({
    width: page.documentElement.scrollWidth,
    tags: all("body *").map(element => element.localName),
    text: page.body.textContent,
    headings: all("h2").map(heading => heading.textContent),
    drawn: all("img").map(image => image.naturalWidth > 0),
    seen: all("th").filter(seen).map(cell => cell.textContent),
    scrolled: all(".wide").filter(box => box.scrollWidth > box.clientWidth).length,
  })) + ";");
}
</script><iframe src="report.html" width="390" height="30000" onload="measure(this)"></iframe>"""
OURS = "h1 h2 nav a p br div table caption thead tbody tr th td figure figcaption img ul li pre"


def in_chromium(folder):
    (folder / "frame.html").write_text(FRAME)
    flags = "--headless --no-sandbox --disable-gpu --disable-background-networking --dump-dom"
    command = ["chromium", *flags.split(), "--allow-file-access-from-files"]
    command += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={folder / 'profile'}"]
    done = subprocess.run(
        [*command, (folder / "frame.html").as_uri()], capture_output=True, text=True, timeout=120
    )
    found = re.search(r"FOUND(%7B[^;]*);", done.stdout)
    assert found, done.stderr
    return json.loads(unquote(found[1]))


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_the_examples_report_on_a_phone_with_markup_everywhere(site):
    for path in filter(Path.is_file, EXAMPLE.iterdir()):
        if path.suffix in (".toml", ".py"):
            text = path.read_text(encoding="utf-8")
            for plain, marked in MARKED.items():
                text = text.replace(plain, marked)
            (site.folder / path.name).write_text(text, encoding="utf-8")
    runpy.run_path(str(site.folder / "make_data.py"), run_name="__main__")
    command = "swarm --peers peers.toml --plan plan.toml --policy site-{id}.toml --out out"
    site.spawn([*PEERD, *command.split()]).finish()

    page = in_chromium(site.folder / "out")
    assert set(page["tags"]) <= {*OURS.split(), "strong", "span"}
    assert all(marked.split('"')[-1] in page["text"] for marked in MARKED.values())
    assert "<i>north</i>" in page["text"] and page["headings"][1] == "Table &lt;1&gt;"
    assert page["drawn"] == [True] * len(list((site.folder / "out").glob("*/*.svg")))
    assert page["width"] <= 390 and not page["scrolled"]
    assert {"odds ratio", "hazard ratio", "its 95% interval", "95% interval"} <= {*page["seen"]}


def write(found, out):
    for name, answer in found.items():
        write_answer(answer, out / name)
    asking = Asking("<b>", "where = 'a < b'", ["<i>North"], 1.0)
    return write_study(found, asking, out).read_text(encoding="utf-8")


def test_the_order_of_a_paper_and_its_plots(tmp_path):
    page = write(answers(), tmp_path)
    headings = re.findall(r"<h2[^>]*>(.*?)</h2>", page)
    assert headings[:3] == ["flow", "table", "cox &amp;amp; co"]
    assert headings[-2:] == ["The plan", "The run"] and "<strong>Held:" in page
    assert page.count("<strong>Methods.") == len(headings) - 3
    assert not re.search("<(b|i|u|s|em|script)>|\x1b", page)
    plots = {path.relative_to(tmp_path).as_posix(): path for path in tmp_path.glob("*/*.svg")}
    assert {"flow/flow.svg", "sites/forest.svg", "validation/calibration.svg"} < plots.keys()
    texts = {name: "".join(ElementTree.parse(x).getroot().itertext()) for name, x in plots.items()}
    assert "<b>$x^$" in texts["table/histogram-1-age.svg"]
    assert "South $y_$" in texts["sites/forest.svg"] and ARMS[1] in texts["curves/kaplan-meier.svg"]

    (tmp_path / "table" / "mine.svg").touch()
    assert "<strong>Refused:" in write({"table": Answer("refused", "0", "no")}, tmp_path)
    assert [path.name for path in (tmp_path / "table").glob("*.svg")] == ["mine.svg"]


def test_the_plots_show_the_released_numbers():
    table = answers()["curves"].table
    curves, below = answer_plots.kaplan_meier(table, ARMS, "days").axes
    own = table["group"] == ARMS[1]
    assert (curves.lines[1].get_xydata() == np.c_[table["time"], table["survival"]][own]).all()
    released = set(zip(table["time"], map(str, table["at_risk"]), strict=True))
    numbers = [(x.get_position()[0], x.get_text()) for x in below.texts if x.get_text().isdigit()]
    assert numbers and set(numbers) <= released

    (bars,) = answer_plots.histogram("x", [10, 20, 50], [5, 6, 30, 7]).axes
    assert [bar.get_height() * bar.get_width() / 10 for bar in bars.patches] == [5, 6, 30, 7]


def test_a_meta_analysis_of_no_site_has_no_plot():
    table = answers()["sites"].table
    empty = {key: x * np.nan if x.dtype.kind == "f" else x for key, x in table.items()}
    assert answer_plots.plots_of(replace(answers()["sites"], table=empty)) == []


def test_a_long_label_keeps_its_level():
    assert estimates.label("word " * 40 + "=male", 24, 3).endswith("=male")
