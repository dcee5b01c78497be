"""The paper's two large studies on short records. benchmarks/paper.py runs them at full size."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_lrpe as lr

U1 = ["u1_re", "u1_im"]


def reference(name):
    return pd.read_csv(Path(__file__).parent / "reference" / f"{name}.csv", index_col="time")


def response_error(fit, forcing, name, observables):
    truth = reference(f"{name}_full_response")[observables]
    predicted = fit.predict_response(forcing, truth.index, observables=observables, effort=0.1)
    return np.linalg.norm(predicted["mean"].values - truth.values) / np.linalg.norm(truth.values)


def test_the_isothermal_chain():
    data = lr.systems.LennardJonesChain(temperature_amplitude=0).simulate(1_000_000, random_seed=1)
    statistics = reference("lj_chain_isothermal_mlr")
    fit = lr.fit(data, lr.Chain(isothermal=True), lags=statistics.index, random_seed=1)
    measured = fit.residuals()
    assert np.all(
        np.abs(measured["value"] - statistics.values.T.ravel()) < 4 * np.hypot(measured["se"], 0.002)
    )
    assert fit.equilibrium["1/beta"] == pytest.approx(0.0247, rel=0.02)
    assert fit.equilibrium["a2"] == pytest.approx(0.148, rel=0.06)
    assert response_error(fit, {"p1": 0.1}, "lj_chain_isothermal", ["p1", "p2"]) < 0.072  # the published γ's


def test_kuramoto_sivashinsky():
    data = lr.systems.KuramotoSivashinsky().simulate(500_000, random_seed=1)
    model = lr.Langevin(U1, potential="hermite", velocity_variance="differences")
    options = {
        "lags": np.arange(1, 21),
        "conjugate": "hermite",
        "conjugate_columns": data.names,
        "random_seed": 1,
    }
    with pytest.warns(lr.FitWarning):
        fit = lr.fit(data, model, **options)
    # The density's misfit is near its limit, and the chaotic record differs between processors.
    assert set(fit.checks.index[~fit.checks["passed"]]) - {"density"} == {"model_error"}
    np.testing.assert_allclose(fit.compare()["mean"][:4], [0.29, 0, 0, 0.29], atol=0.03)
    assert fit.equilibrium["velocity_variance[u1_re, u1_re]"] == pytest.approx(1.3675e-3, rel=0.06)
    assert (
        response_error(fit, dict.fromkeys(U1, 0.5 / 48), "kuramoto_sivashinsky", U1) < 0.66
    )  # the published Γ's

    # The diagonal's ambiguity is a symmetry, so a short record shows it too.
    short = lr.systems.KuramotoSivashinsky().simulate(80_000, random_seed=1)
    with pytest.warns(lr.FitWarning) as caught:
        lr.fit(short, model, entries="diagonal", draws=200, effort=0.1, **options)
    assert any("second_minimum" in str(warning.message) for warning in caught)
