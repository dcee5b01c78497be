import json
import os
import re
import shutil
import subprocess
from html import unescape

import numpy as np
import pytest
import xarray as xr
from records import harmonic

import bayes_lrpe as lr
from bayes_lrpe.inference.compat import library
from bayes_lrpe.report import forced, markup, page
from bayes_lrpe.report.digits import rounded
from bayes_lrpe.report.settings import _written

BROWSER = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)

# The report allows no script, so this page looks at it through a frame as narrow as a phone.
PROBE = """<!DOCTYPE html><meta charset="utf-8"><pre id="found"></pre>
<iframe width="360" height="640" src="report.html" onload="
  const page = this.contentDocument;
  document.getElementById('found').textContent = JSON.stringify({
    title: page.title,
    heading: page.querySelector('h1').textContent,
    images: [...page.images].map(image => [image.naturalWidth, image.alt]),
    active: page.querySelectorAll('script, [onerror], a, link').length,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  })"></iframe>"""


def sections(path):
    """The visible text of each section, by its id."""
    found = re.findall(r'<section id="(\w+)">(.*?)</section>', path.read_text(encoding="utf-8"), re.DOTALL)
    return {name: unescape(re.sub("<[^>]*>", " ", text)) for name, text in found}


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing takes most of a report's time, and these tests read only its text."""
    monkeypatch.setattr(markup, "compact_png", lambda *_: b"")


@pytest.mark.usefixtures("no_pictures")
def test_the_page_leads_with_the_answer(oscillator, tmp_path):
    oscillator.report(tmp_path / "page.html")
    text, gamma = sections(tmp_path / "page.html"), oscillator.compare().loc["gamma"]
    order = "answer derived comparison checks response equilibrium sampler surrogate prediction settings"
    assert list(text) == order.split()
    mean, lower, upper = (rounded(gamma[name], gamma["sd"]) for name in ("mean", "lower", "upper"))
    assert f"gamma {mean} 90% interval {lower} to {upper}" in " ".join(text["answer"].split())
    assert f"All {len(oscillator.checks)} checks passed" in text["answer"]
    assert not any(advice in text["checks"] for advice in oscillator.checks["advice"])
    assert all(name in text["equilibrium"] for name in oscillator.equilibrium.index)
    assert "this is an example" in text["prediction"]
    assert re.search(rf"Seed\s+1\s.*bayes_lrpe {lr.__version__}", text["settings"], re.DOTALL)


def test_failed_checks_come_with_their_advice(matrix, matrix_page):
    text, failed = sections(matrix_page), matrix.checks.query("not passed")
    assert "ess_bulk" in failed.index
    assert f"{len(failed)} of {len(matrix.checks)} checks failed" in text["answer"]
    for advice in failed["advice"]:
        assert advice in text["answer"]
        assert advice in text["checks"]


def test_the_page_is_small_and_self_contained(matrix_page):
    html = matrix_page.read_text(encoding="utf-8")
    assert {source[:22] for source in re.findall(r' (?:src|href)="([^"]*)"', html)} == {
        "data:image/png;base64,"
    }
    assert "<script" not in html
    assert len(html) < 1_000_000


@pytest.mark.skipif(BROWSER is None, reason="no Chromium on PATH")
def test_a_browser_decodes_the_images_and_keeps_names_as_text(matrix_page, odd_names, tmp_path):
    probe = matrix_page.with_name("probe.html")
    probe.write_text(PROBE, encoding="utf-8")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-sync"
    flags += " disable-component-update allow-file-access-from-files dump-dom"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " no-sandbox"
    command = [
        BROWSER,
        *(f"--{flag}" for flag in flags.split()),
        f"--user-data-dir={tmp_path}",
        probe.as_uri(),
    ]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True).stdout
    found = json.loads(unescape(re.search('<pre id="found">(.*?)</pre>', dom, re.DOTALL)[1]))

    assert found["heading"] == f"Linear model of {odd_names[0]}, {odd_names[1]}"
    assert found["title"] == " ".join(found["heading"].split())
    assert len(found["images"]) == matrix_page.read_text(encoding="utf-8").count("data:image/png") > 15
    assert all(width > 300 and alt for width, alt in found["images"])
    assert (found["active"], found["overflow"]) == (0, 0)


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize(("reach", "extrapolated"), [(1.0, False), (2.0, True)])
def test_a_given_prediction_is_marked_beyond_the_lags(oscillator, tmp_path, reach, extrapolated):
    prediction = oscillator.predict_response(
        {"v": 0.1}, np.linspace(0, reach * oscillator.lags[-1], 5), prob=0.5
    )
    oscillator.report(tmp_path / "page.html", prediction=prediction)
    text = sections(tmp_path / "page.html")["prediction"]
    assert "50% band" in text
    assert "example" not in text
    assert ("extrapolation" in text) == extrapolated


@pytest.mark.parametrize("prediction", [{"v": 0.1}, xr.Dataset({"mean": ("time", [0.0])})])
def test_anything_else_as_a_prediction_is_refused_and_nothing_is_written(oscillator, tmp_path, prediction):
    with pytest.raises(lr.DataError, match="result of predict_response"):
        oscillator.report(tmp_path / "page.html", prediction=prediction)
    assert not list(tmp_path.iterdir())


@pytest.mark.usefixtures("no_pictures")
def test_positions_alone_are_pushed_on_the_hidden_velocity(fit_quickly, tmp_path):
    data, lags = harmonic(n=50_000, dt=0.5), range(1, 11)  # long enough for the response to settle
    fit = fit_quickly(data, lr.Langevin("x"), lags=lags, model_error="none", draws=100)
    prediction, name, size = forced.example_prediction(fit._posterior, fit._draws)
    assert name == "v"
    assert prediction["mean"].values[-1, 0] == pytest.approx(size, rel=0.15)  # the stiffness is one
    fit.report(tmp_path / "page.html", prediction=prediction)
    assert "obeys this model exactly" in sections(tmp_path / "page.html")["answer"]


@pytest.mark.usefixtures("no_pictures")
def test_a_failed_example_does_not_lose_the_page(oscillator, tmp_path, monkeypatch):
    def refuse(*_):
        raise lr.DataError("Its functions were not saved.")

    monkeypatch.setattr(page, "example_prediction", refuse)
    oscillator.report(tmp_path / "page.html")
    assert "Its functions were not saved." in sections(tmp_path / "page.html")["prediction"]


def test_settings_are_written_as_they_were_typed():
    def drift(x, k):
        return -k * x

    model = lr.SDE(drift, drift, ["x"], {"k": (1, 2)})
    assert _written(model) == "SDE(drift=drift, diffusion=drift, variables=['x'], parameters={k=[1.0, 2.0]})"
    assert _written({"gamma": library("pymc").Normal.dist(2.0, 0.5)}) == "gamma=Normal(2, 0.5)"
