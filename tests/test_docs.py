"""The manual's code runs, its links lead somewhere, and the examples give their answers."""

import re
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
import records

import bayes_lrpe as lr
from bayes_lrpe.inference.compat import quiet

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_python_blocks_run(page, oscillator):
    table = np.column_stack([0.1 * np.arange(oscillator.n_samples), oscillator.segments[0]])
    np.savetxt("trace.csv", table, delimiter=",", header="time,x,v", comments="")
    shutil.copytree(ROOT / "models", "models")
    namespace = {}
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), namespace)
    assert any(isinstance(value, lr.Fit | lr.Trajectory) or callable(value) for value in namespace.values())


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8")):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
                assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def example(name, **arguments):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"](**arguments)


def test_quickstart():
    records.assert_recovers(example("quickstart"), gamma=0.5)
    assert len(list(Path("output").glob("*.png"))) == 2


def test_van_der_pol():
    records.assert_recovers(example("van_der_pol"), mu=1.0, omega=1.5, sigma=0.6)


def test_temperature_law():
    with quiet():
        table = example("temperature_law")
    np.testing.assert_array_less(np.abs(table["mean"] - table["truth"]), 3 * table["sd"])
    assert table.attrs["divergences"] == 0
    assert table.attrs["reach"] < 0.99


def test_fast_slow():
    records.assert_recovers(example("fast_slow", n_samples=200_000), gamma=2.1515)
