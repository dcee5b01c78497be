"""Saving and loading fits."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import records
import xarray as xr
from saved.make import KINDS, TIMES, cubic_sde

import bayes_lrpe as lr
from bayes_lrpe.inference.compat import groups_of, library
from bayes_lrpe.report import markup, page
from bayes_lrpe.storage import netcdf
from bayes_lrpe.support.files import atomic_path

SAVED = Path(__file__).parent / "saved"
FEW = {"draws": 40, "tune": 60, "chains": 2, "random_seed": 3, "progressbar": False}

# So few draws fail the sampler's checks.
pytestmark = pytest.mark.filterwarnings("ignore:Check .* failed:bayes_lrpe.support.errors.FitWarning")


def drift(x, rate):
    return -rate * x


def diffusion(sigma):
    return sigma


def make_sde(drift=drift, rate=(0.5, 2.0)):
    return lr.SDE(
        drift, diffusion, ["x"], {"rate": rate, "sigma": (0.7, 2.0)}, columns={"x": 0}, settling_time=4
    )


def relaxing(n=4000):
    return lr.Trajectory(records.linear_path(1.0, 2.0, n, 0.2, 0), 0.2, ["größe [µm]"])


def linear():
    options = {"lags": np.arange(1, 5) * 0.3, "observables": ("v", "x"), "forcing": {"x": 1, "v": "1"}}
    return lr.fit(records.harmonic(n=8000), lr.Linear([1, 0]), model_error="none", **options, **FEW), "x"


def positions():
    data = lr.Trajectory(records.harmonic_path(n=6000, dt=0.3)[:, 0], 0.3)
    measurement = lr.Measurement(noise=1, exposure=np.float64(0.1))
    bounds = {"gamma": (np.float64(0.1), np.inf)}
    return lr.fit(data, lr.Langevin(0), measurement=measurement, bounds=bounds, **FEW), None


def simulated():
    options = {"conjugate": "score_matching", "conjugate_columns": [0, 1], "observables": ["x", "x**3"]}
    numerics = {"surrogate_order": 2, "effort": 0.1, "precision": "double", "time_step": 0.05}
    data = lr.Trajectory(records.linear_path([[1, 0.2], [0, 1]], np.eye(2), 4000, 0.2, 1), 0.2, ["x", "y"])
    return lr.fit(data, lr.Overdamped("x", "hermite", order=4), **options, **numerics, **FEW), "x"


def chain():
    data = records.ring([0.5, -0.1], 3000, 0.2, 0, sites=4)
    options = {"observables": "p1", "forcing": "p1", "entries": "diagonal", "lags": [0.4, 0.8, 1.2, 2.0]}
    return lr.fit(
        data, lr.Chain(1, True), surrogate_order=2, effort=0.1, **options, **FEW
    ), None  # it predicts slowly


def assert_same(loaded, fit):
    pd.testing.assert_frame_equal(loaded.compare(), fit.compare(), check_exact=True)
    pd.testing.assert_frame_equal(loaded.checks, fit.checks, check_exact=True)
    pd.testing.assert_frame_equal(loaded.residuals(), fit.residuals(), check_exact=True)
    pd.testing.assert_series_equal(loaded.equilibrium, fit.equilibrium, check_exact=True)
    assert type(loaded.idata) is type(fit.idata)
    found, expected = groups_of(loaded.idata), groups_of(fit.idata)
    assert found.keys() == expected.keys()
    for name, group in expected.items():
        xr.testing.assert_identical(found[name], group)


def predicted(fit, variable):
    return fit.predict_response({variable: 0.1}, [0.2, 0.6], effort=0.002, progressbar=False)


@pytest.mark.parametrize("make", [linear, positions, simulated, chain])
def test_a_loaded_fit_is_the_saved_one(make, tmp_path):
    fit, variable = make()
    fit.save(tmp_path / "fit.nc")
    loaded = lr.load(tmp_path / "fit.nc")
    assert_same(loaded, fit)
    assert loaded.measured.family.dynamics == fit.measured.family.dynamics
    if variable is not None:
        xr.testing.assert_identical(predicted(loaded, variable), predicted(fit, variable))
    pd.testing.assert_frame_equal(loaded.resample(**FEW).compare(), fit.resample(**FEW).compare())


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    fit, path = lr.fit(relaxing(), lr.Linear(), **FEW), tmp_path_factory.mktemp("saved") / "fit.nc"
    fit.save(path)
    return fit, path


def test_a_loaded_fit_calibrates_like_the_saved_one(small):
    tables = [fit.calibrate(2, random_seed=0, progressbar=False) for fit in (small[0], lr.load(small[1]))]
    pd.testing.assert_frame_equal(*tables)


def test_arviz_opens_the_file(small):
    idata = library("arviz").from_netcdf(str(shutil.copy(small[1], small[1].with_name("copy.nc"))))
    np.testing.assert_array_equal(idata["posterior"]["gamma"], small[0].idata["posterior"]["gamma"])
    assert json.loads(idata.attrs["versions"])["pymc"] == library("pymc").__version__
    assert json.loads(idata.attrs["specification"])["fit"]["random_seed"] == 3


@pytest.mark.parametrize("generation", ["pymc5", "pymc6"])
def test_files_from_both_generations_load(generation):
    path = SAVED / f"format1_{generation}.nc"
    expected, fit = json.loads(path.with_suffix(".json").read_text()), lr.load(path)
    assert_table(fit.compare(), expected["compare"])
    found = fit.predict_response({"x": 0.1}, [0.5, 2.0])["least_squares"]
    np.testing.assert_allclose(found.values.ravel(), expected["least_squares_response"], rtol=1e-5)
    assert fit.idata["posterior"]["gamma"].shape == (2, 100)
    assert not fit.checks.loc["ess_bulk", "passed"]
    assert [variable.name for variable in fit.model.observed_RVs] == ["response"]


def assert_table(found, expected):
    table = pd.DataFrame(expected).rename_axis(found.index.name)
    pd.testing.assert_frame_equal(found[table.columns], table, rtol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_fit_from_a_release_opens_whole(kind, tmp_path, monkeypatch):
    path, dynamics = SAVED / f"format1_{kind}.nc", cubic_sde() if kind == "sde" else None
    expected, fit = json.loads(path.with_suffix(".json").read_text()), lr.load(path, dynamics=dynamics)
    assert_table(fit.compare(), expected["compare"])
    assert_table(fit.residuals(), expected["residuals"])
    assert fit.equilibrium.to_dict() == pytest.approx(expected["equilibrium"], rel=1e-6, abs=1e-12)
    assert fit.checks["passed"].to_dict() == expected["passed"]
    for name, estimate in expected.get("derived", {}).items():
        assert fit.derived().loc[name, "least_squares"] == pytest.approx(estimate, rel=1e-6)

    # The file's numbers are from a full effort. An exact prediction has no error of simulation.
    forced, then = expected["forced"], {key: np.array(v) for key, v in expected["response"].items()}
    response = fit.predict_response({forced: 0.1}, TIMES, observables=forced, effort=0.02, progressbar=False)
    now = response.sel(observable=forced)
    margin = 5 * now["simulation_error"].values + 1e-4 * np.abs(then["mean"])
    np.testing.assert_array_less(np.abs(now["least_squares"] - then["least_squares"]), margin)
    assert now["lower"][0] < then["mean"][0] < now["upper"][0]
    if not then["simulation_error"].any():
        np.testing.assert_allclose(now["upper"] - now["lower"], then["upper"] - then["lower"], rtol=0.15)

    old, new = fit.compare(), fit.resample(**FEW | {"draws": 150}).compare()
    np.testing.assert_array_less(np.abs(new["mean"] - old["mean"]), 0.6 * old["sd"])

    monkeypatch.setattr(page, "pictures", lambda panels: markup.tag("p", str(len(panels))))  # drawing is slow
    fit.report(tmp_path / "report.html", prediction=response)
    assert old.index[0] in (tmp_path / "report.html").read_text(encoding="utf-8")
    fit.save(tmp_path / "again.nc")
    assert_same(lr.load(tmp_path / "again.nc"), fit)


def test_priors_are_kept_as_tables_or_else_as_text(small, tmp_path):
    pm, path = library("pymc"), tmp_path / "fit.nc"

    def mixture(width=0.3):
        return pm.Mixture.dist([0.3, 0.7], pm.Normal.dist([0.8, 1.1], width))

    priors = {"gamma": mixture(), "tau": pm.Truncated.dist(pm.Gamma.dist(2, 30), upper=0.05)}
    fit = small[0].resample(priors=priors, **FEW)
    fit.save(path)
    lr.load(path).save(path)
    with h5py.File(path) as file:
        stored = json.loads(file.attrs["specification"])["priors"]
    assert stored == {"tau": {"distribution": "Gamma", "alpha": 2, "beta": 30, "upper": 0.05}}

    loaded = lr.load(path)
    assert_same(loaded, fit)
    xr.testing.assert_identical(predicted(loaded, "größe [µm]"), predicted(fit, "größe [µm]"))
    for needs_it in (loaded.resample, loaded.calibrate, lambda: loaded.model):
        with pytest.raises(lr.DataError, match=r"prior on gamma.*priors="):
            needs_it()
    assert loaded.resample(priors={}, **FEW).compare().equals(small[0].resample(**FEW).compare())

    assert "response" in lr.load(path, priors={"gamma": mixture()}).model.named_vars
    with pytest.raises(lr.DataError, match="not the one that was fitted"):
        lr.load(path, priors={"gamma": mixture(0.31)})
    with pytest.raises(lr.DataError, match="resample"):
        lr.load(path, priors={"tau": pm.HalfNormal.dist(1)})


def test_sampler_options_that_no_table_holds_become_text(small, tmp_path):
    fit, _ = small
    specification = type(fit._specification)(lr.Linear(), sampler={"draws": np.int64(40), "callback": print})
    lr.Fit(specification, fit._posterior, fit._draws).save(tmp_path / "fit.nc")
    with h5py.File(tmp_path / "fit.nc") as file:
        assert json.loads(file.attrs["code"])["sampler"] == {"callback": repr(print)}
    assert lr.load(tmp_path / "fit.nc")._specification.sampler == {"draws": 40}


def test_an_sde_loads_without_its_functions_and_simulates_with_them(tmp_path):
    path = tmp_path / "fit.nc"
    fit = lr.fit(relaxing(2000), make_sde(), lags=[0.2, 0.6, 1], surrogate_order=2, effort=0.1, **FEW)
    fit.save(path)
    lr.load(path).save(path)
    loaded = lr.load(path)
    assert_same(loaded, fit)
    assert loaded.resample(**FEW).compare().equals(fit.resample(**FEW).compare())
    assert loaded.plot_response().axes
    for simulate in (lambda: predicted(loaded, "x"), loaded.calibrate):
        with pytest.raises(lr.DataError, match=r"load\(path, dynamics="):
            simulate()
    xr.testing.assert_identical(predicted(lr.load(path, dynamics=make_sde()), "x"), predicted(fit, "x"))

    with pytest.raises(lr.DataError, match=r"(?s)drift of dynamics.*return -rate \* x"):
        lr.load(path, dynamics=make_sde(lambda x, rate: -1.001 * rate * x))
    with pytest.raises(lr.DataError, match="its parameters is"):
        lr.load(path, dynamics=make_sde(rate=(0.4, 2.0)))
    with pytest.raises(lr.DataError, match="its name is 'Linear'"):
        lr.load(path, dynamics=lr.Linear())

    marker = tmp_path / "ran"
    (tmp_path / "functions.py").write_text(f"open({str(marker)!r}, 'w').close()")
    with h5py.File(path, "r+") as file:
        tables, code = (json.loads(file.attrs[key]) for key in ("specification", "code"))
        tables["dynamics"]["file"] = str(tmp_path / "functions.py")
        code["sde"]["source"]["drift"] = (tmp_path / "functions.py").read_text()
        file.attrs.update(specification=json.dumps(tables), code=json.dumps(code))
    assert lr.load(path).compare().equals(fit.compare())
    assert not marker.exists()


@pytest.mark.parametrize("share", [0.001, 0.5, 0.999])
def test_a_truncated_file_is_refused(small, tmp_path, share):
    content = small[1].read_bytes()
    (tmp_path / "cut.nc").write_bytes(content[: int(share * len(content))])
    with pytest.raises(lr.DataError, match="truncated or damaged"):
        lr.load(tmp_path / "cut.nc")


def test_a_damaged_number_is_refused(small, tmp_path):
    content = bytearray(small[1].read_bytes())
    content[content.index(small[0].measured.deviations[3].tobytes()) + 5] ^= 1
    (tmp_path / "damaged.nc").write_bytes(content)
    with pytest.raises(lr.DataError, match="damaged"):
        lr.load(tmp_path / "damaged.nc")


def test_foreign_and_missing_files_are_refused(tmp_path):
    xr.Dataset({"x": ("time", [1.0, 2.0])}).to_netcdf(tmp_path / "data.nc", engine="h5netcdf")
    with h5py.File(tmp_path / "plain.h5", "w") as file:
        file["x"] = np.eye(2)
    (tmp_path / "text.nc").write_text("time,x\n")
    (tmp_path / "empty.nc").touch()
    for name in ("data.nc", "plain.h5", "text.nc", "empty.nc"):
        with pytest.raises(lr.DataError, match="not a saved fit"):
            lr.load(tmp_path / name)
    for path in (tmp_path / "absent.nc", tmp_path):
        with pytest.raises(lr.DataError, match="Cannot read"):
            lr.load(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda file: file.attrs.modify("format_version", 2), "format version 2.*Upgrade"),
        (lambda file: file.pop("bayes_lrpe/likelihood"), "incomplete or damaged"),
        (lambda file: file.attrs.update(resolved="{"), "incomplete or damaged"),
        (lambda file: file["bayes_lrpe/least_squares/minimum"].write_direct(np.ones(1)), "Its parameters"),
    ],
)
def test_a_changed_file_is_refused(small, tmp_path, change, message):
    path = shutil.copy(small[1], tmp_path / "changed.nc")
    with h5py.File(path, "r+") as file:
        change(file)
    with pytest.raises(lr.DataError, match=message):
        lr.load(path)


def outside_storage(group, secret):
    group.create_dataset("extra", (8,), "u1", external=[(str(secret), 0, 8)])


def outside_link(group, secret):
    group["extra"] = h5py.ExternalLink(str(secret), "/x")


def virtual(group, secret):
    layout = h5py.VirtualLayout((2,), float)
    layout[:] = h5py.VirtualSource(str(secret), "x", (2,))
    group.create_virtual_dataset("extra", layout)


@pytest.mark.parametrize(
    ("add", "message"),
    [
        (outside_storage, "external storage"),
        (outside_link, "is a link"),
        (virtual, "virtual dataset"),
        (lambda group, _: group.update(extra=h5py.SoftLink("/prior")), "is a link"),
        (lambda group, _: group.update(extra=group.parent), "is a link"),
        (lambda group, _: group.create_dataset("extra", data=np.ones(99), compression="lzf"), "filter"),
        (lambda group, _: group.create_dataset("extra", (10**12,), float, chunks=(9,)), "can hold"),
    ],
)
def test_content_from_outside_the_file_is_refused(small, tmp_path, add, message):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["x"] = np.ones(2)
    path = shutil.copy(small[1], tmp_path / "changed.nc")
    with h5py.File(path, "r+") as file:
        add(file["constant_data"], tmp_path / "other.h5")
    with pytest.raises(lr.DataError, match=message):
        lr.load(path)


@pytest.fixture(scope="module")
def groups():
    """Those of a saved fit with several coordinates, by path."""
    with xr.open_datatree(SAVED / "format1_positions.nc", engine="h5netcdf") as tree:
        return {node.path: node.to_dataset().load().drop_encoding() for node in tree.subtree}


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("surrogate", lambda g: g.assign(exponents=g.exponents - 1), "exponents must be"),
        ("surrogate", lambda g: g.assign(exponents=g.exponents * 10**6), "exponents must be"),
        ("surrogate", lambda g: g.assign(exponents=g.exponents / 2), "exponents must be"),
        ("surrogate", lambda g: g.isel(coordinate=slice(1)), "dimension 'coordinate'"),
        ("covariance", lambda g: g.assign(data=g.data.T), "data has the dimensions"),
        ("likelihood", lambda g: g.isel(component=slice(2)), "dimension 'component'"),
        ("covariance", lambda g: g.isel(other_statistic=slice(2)), "dimension 'other_statistic'"),
        ("measured", lambda g: g.assign(lag_samples=-g.lag_samples), "lag_samples must be"),
        ("draws", lambda g: g.isel(draw=slice(9)), "dimension 'draw'"),
        ("draws", lambda g: g.assign(position=g.position.where(g.tau > g.tau.min())), "must be finite"),
        ("draws", lambda g: g.assign(position=g.position + 2), "between -1 and 1"),
        ("draws", lambda g: g.assign(region_high=g.region_high + 9), "lie in the box"),
    ],
)
def test_impossible_indices_and_shapes_are_refused(groups, name, change, message):
    changed = groups | {f"/bayes_lrpe/{name}": change(groups[f"/bayes_lrpe/{name}"])}
    with pytest.raises(lr.DataError, match=message):
        netcdf._rebuild(changed, None, {})


def test_an_unusable_path_is_refused(small, tmp_path):
    for path, cause in ((tmp_path, "a folder"), (tmp_path / "absent" / "fit.nc", "does not exist")):
        with pytest.raises(lr.DataError, match=cause):
            small[0].save(path)


@pytest.mark.parametrize(
    ("failure", "raised"), [(KeyboardInterrupt, KeyboardInterrupt), (OSError, lr.DataError)]
)
def test_a_failed_write_leaves_the_old_file(tmp_path, failure, raised):
    path = tmp_path / "result"
    path.write_text("old")
    with pytest.raises(raised), atomic_path(path) as temporary:
        temporary.write_text("half")
        raise failure
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_written_file_has_ordinary_permissions(tmp_path):
    (tmp_path / "ordinary").touch()
    with atomic_path(tmp_path / "atomic") as temporary:
        temporary.write_text("new")
    assert (tmp_path / "atomic").stat().st_mode == (tmp_path / "ordinary").stat().st_mode
