"""The manual's code gives its answers, its signatures are true, and its links lead somewhere."""

import ast
import inspect
import re
import shlex
import shutil
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
import records

import bayes_lrpe as lr
from bayes_lrpe import cli, extend, model_file
from bayes_lrpe.commands import fitting

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIALS = ("molecule.md", "trap.md", "climate.md")
NUMBER = r"-?\d+(?:\.\d+)?"
API = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")


def blocks(page, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def check_readme(names):
    records.assert_recovers(names["fit"], {"gamma": records.rate_error(0.5, 2000)}, gamma=0.5)
    t, frequency = np.array([1, 2, 5]), np.sqrt(1 - 0.25**2)
    velocity = 0.1 * np.exp(-0.25 * t) * np.sin(frequency * t) / frequency
    np.testing.assert_allclose(names["response"]["mean"].sel(observable="v"), velocity, atol=0.005)
    assert "gamma" in Path("report.html").read_text(encoding="utf-8")


def check_guide(names):
    fit = names["fit"]
    best = lr.systems.FastSlow(epsilon=0.15).reductions(fit.lags).loc["least squares, variance held"]
    records.assert_recovers(fit, gamma=-best["b"])
    assert "run_1::response" in names["model"].named_vars
    assert names["van_der_pol"].drift(x=2.0, v=1.0, mu=0.5) == (1.0, -3.5)


def check_model_files(names):
    Path("van_der_pol.py").write_text(
        next(b for b in blocks(ROOT / "docs/model-files.md") if "def drift" in b)
    )
    shutil.copy(ROOT / "examples" / "own_model.py", ".")
    found = []
    for block in blocks(ROOT / "docs/model-files.md", "toml"):
        Path("block.toml").write_text(
            block if "[dynamics]" in block else f'[dynamics]\nname = "Linear"\n{block}'
        )
        found.append(type(model_file.read_model_file("block.toml").specification.dynamics).__name__)
    assert {"Langevin", "SDE", "FastTails"} < set(found)


def check_records(names):
    """Only the noise of 0.3 is left, of a cycle and a trend that were larger."""
    assert names["data"].segments[0].std() == pytest.approx(0.3, rel=0.1)


def check_saved_fits(names):
    np.testing.assert_array_equal(
        names["idata"]["posterior"]["gamma"], names["fit"].idata["posterior"]["gamma"]
    )
    gamma = names["fit"].compare().iloc[0]["least_squares"]
    expected = 0.1 * -np.expm1(-gamma * np.array([0.5, 1.0])) / gamma
    np.testing.assert_allclose(names["response"]["least_squares"].values[:, 0], expected, rtol=1e-3)


def assert_near(row, truth):
    """Within the width of the 90% interval, which is 3.3 standard deviations."""
    assert np.all(abs(row["mean"] - truth) <= row["upper"] - row["lower"])


def check_molecule(names):
    at = np.array([-2.0, -1.0, 0.0, 1.0, 2.0])
    for name, truth in names["truths"].items():
        assert_near(names["fit"].profile(name, at), np.interp(at, names["phi"], truth))
    assert_near(names["leaving"], names["leaving"]["counted"])


def check_trap(names):
    assert_near(names["table"].loc["stiffness"], names["stiffness"])
    assert_near(names["table"].loc["friction"], names["friction"])


def check_climate(names):
    rate = np.log(np.linalg.eigvals(names["step"])[0])
    assert_near(names["table"].loc["period"], 2 * np.pi / abs(rate.imag))
    assert_near(names["table"].loc["decay_time"], -1 / rate.real)


def check_tutorial(page, printed, monkeypatch):
    """It prints what it shows, as far as another sampler allows, and its command gets as far as the fit."""
    (shown,) = blocks(page, "text")
    assert re.sub(NUMBER, "#", printed) == re.sub(NUMBER, "#", shown)
    found, quoted = (np.array(re.findall(NUMBER, text), dtype=float) for text in (printed, shown))
    np.testing.assert_allclose(found, quoted, rtol=0.05)
    assert Path(f"{page.stem}.png").exists()

    def stop(*_):
        raise StopIteration

    monkeypatch.setattr(fitting, "run_stages", stop)
    with pytest.raises(StopIteration):
        cli.main(shlex.split(blocks(page, "sh")[0].replace("\\\n", ""))[1:])


CHECKS = {
    "molecule.md": check_molecule,
    "trap.md": check_trap,
    "climate.md": check_climate,
    "README.md": check_readme,
    "guide.md": check_guide,
    "model-files.md": check_model_files,
    "records.md": check_records,
    "saved-fits.md": check_saved_fits,
}


@pytest.mark.filterwarnings("ignore:COLVAR.*winds around its period")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_python_blocks_give_their_answers(page, oscillator, tmp_path, monkeypatch, capsys):
    """A comment after `print(…)` is what it prints. A page with none needs a fit, or a check here."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(extend.Dynamics, "registry", dict(extend.Dynamics.registry))
    table = np.column_stack([0.1 * np.arange(oscillator.n_samples), oscillator.segments[0]])
    np.savetxt("trace.csv", table, delimiter=",", header="time,x,v", comments="")
    shutil.copytree(ROOT / "models", "models")
    names = {}
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), names)
    promised = re.findall(r"^print\(.*\)  # (.*)", "".join(blocks(page)), re.M)
    printed = capsys.readouterr().out
    assert set(promised) <= set(printed.splitlines())
    if page.name in TUTORIALS:
        check_tutorial(page, printed, monkeypatch)
    fits = [value for value in names.values() if isinstance(value, lr.Fit)]
    assert all(fit.checks["passed"].all() for fit in fits)
    if page.name in CHECKS:
        CHECKS[page.name](names)
    else:
        assert promised or fits


def test_the_walk_through_quotes_its_example():
    source = (ROOT / "examples" / "own_model.py").read_text(encoding="utf-8")
    quoted = blocks(ROOT / "docs" / "own-model.md", "py")
    assert quoted
    for block in quoted:
        assert block in source


@pytest.mark.parametrize(("name", "arguments"), re.findall(r"^\| `([\w.]+)\((.*?)\)`", API, re.M))
def test_a_documented_signature_is_the_true_one(name, arguments):
    first, *rest = name.split(".")
    owner = next(owner for owner in (lr.Fit, lr, extend) if hasattr(owner, first))
    true = inspect.signature(reduce(getattr, rest, getattr(owner, first))).parameters
    stated = (
        ast.parse(f"def f({re.sub(r'(, )?(?<!=)…', '', arguments).replace('…', '...')}): pass").body[0].args
    )
    positional = [argument.arg for argument in stated.args]
    assert {*positional, *(argument.arg for argument in stated.kwonlyargs)} <= set(true)
    if positional and true[positional[0]].kind is not inspect.Parameter.KEYWORD_ONLY:
        assert positional[0] == next(key for key in true if key != "self")
    assert positional == [key for key in true if key in positional]
    defaults = [
        *zip(stated.args[::-1], stated.defaults[::-1], strict=False),
        *zip(stated.kwonlyargs, stated.kw_defaults, strict=True),
    ]
    for argument, default in defaults:
        if default is not None and ast.literal_eval(default) not in (..., {}):  # a factory makes the latter
            assert ast.literal_eval(default) == true[argument.arg].default, argument.arg


def test_every_public_name_is_documented():
    members = [name for name in dir(lr.Fit) if not name.startswith("_")]
    keywords = inspect.signature(lr.fit).parameters.keys() - {"data", "dynamics", "sample_kwargs"}
    assert {*lr.__all__, *extend.__all__, *members, *keywords} <= set(re.findall(r"`(\w+)", API))


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8")):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
                assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_files_that_the_manual_names_exist():
    for page in PAGES:
        for name in re.findall(r"`(\w+/[\w/]+\.py)`", page.read_text(encoding="utf-8")):
            assert (ROOT / name).exists() or (ROOT / "bayes_lrpe" / name).exists(), (page.name, name)
