"""The README, the manual and the demo run as a reader would run them."""

import re
import runpy
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import isopt

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
PAGES = [README, *sorted(ROOT.glob("docs/*.md"))]


def read(page):
    return page.read_text(encoding="utf-8")


def blocks(page, language="python"):
    """Each fenced block, padded so that a traceback gives its line in the page."""
    text = read(page)
    found = re.finditer(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    return ["\n" * text.count("\n", 0, block.start(1)) + block[1] for block in found]


def run(page):
    """The names after each of a page's blocks, which build on one another."""
    names = {"__name__": "__main__"}
    for block in blocks(page):
        exec(compile(block, str(page), "exec"), names)
        yield dict(names)


@pytest.mark.parametrize("page", [p for p in PAGES[1:] if blocks(p)], ids=lambda page: page.name)
def test_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert list(run(page))


def test_the_readme_shows_the_true_answer():
    (names,) = run(README)
    law, multiple = names["law"], stats.norm.pdf(stats.norm.isf(1e-4)) / 1e-4
    w = cp.Variable(3, nonneg=True)
    risk = multiple * cp.norm(np.linalg.cholesky(law.cov).T @ w) - law.mean @ w
    best = cp.Problem(cp.Maximize(law.mean @ w), [cp.sum(w) == 1, risk <= 6]).solve(cp.CLARABEL)

    assert names["result"].status == "optimal"
    assert names["w"].value == pytest.approx(w.value, abs=3e-3)
    assert names["result"].value == pytest.approx(best, rel=1e-4)
    shown = re.search(r"Status +optimal\nObjective +([\d.]+)", blocks(README, "text")[0])
    assert float(shown[1]) == pytest.approx(best, rel=1e-4)


def test_the_readme_links_to_every_page_and_notebook_and_to_nothing_missing():
    links = re.findall(r'(?:\]\(|src=")(?!https?:)([^)"#]+)', read(README))
    targets = {ROOT / link for link in links}
    assert not [target for target in targets if not target.exists()]
    assert {*PAGES[1:], *ROOT.glob("tutorials/*.ipynb")} - targets <= {ROOT / "docs/index.md"}


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: isopt\.(\w+)$", read(ROOT / "docs/reference.md"), re.MULTILINE)
    assert sorted(listed) == sorted(isopt.__all__)


def test_the_demo_agrees_with_the_closed_form(capsys):
    runpy.run_path(str(ROOT / "tutorials/demo.py"), run_name="__main__")
    output = capsys.readouterr().out
    assert re.search(r"Status +optimal\n", output)

    table = re.findall(r"(\w+) +([-\d.]+) +[-\d.]+ to +[-\d.]+ +([-\d.]+)", output)
    assert len(table) == 13
    truth = {"NoDur": 0.25, "Enrgy": 0.25, "Hlth": 0.25, "Return": 0.01087}
    truth |= {"BusEq": 0.0608, "Utils": 0.1495, "Shops": 0.0397}
    for name, found, exact in table:
        assert float(exact) == pytest.approx(truth.get(name, 0), abs=1e-4)
        assert float(found) == pytest.approx(float(exact), abs=2e-6 if name == "Return" else 2e-3)
