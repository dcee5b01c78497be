import numpy as np
import pytest
import records
from scipy import stats

import bayes_lrpe as lr
from bayes_lrpe.inference.compat import groups_of, library, quiet
from bayes_lrpe.inference.likelihood import TAUS, _bending, _invertible, small_sample_factor
from bayes_lrpe.response.discrepancy import Discrepancy

pm = library("pymc")
MODEL = lr.Langevin("x", "v")


def by_quadrature(fit, log_prior=lambda gamma: 0.0):
    """The mean and standard deviation of a scalar γ, summed over a grid in γ and τ."""
    posterior = fit._posterior
    u = posterior.region.coordinates(np.linspace(-1, 1, 2001)[:, None])
    gamma = posterior.training.space.flat(u)[:, 0]
    residuals = fit.measured.values - posterior.training.surrogate(u)
    levels = np.array([posterior.likelihood.log_density(r, TAUS) for r in residuals])
    weights = (
        np.exp(levels - levels.max())
        @ (TAUS * stats.halfnorm(scale=0.1).pdf(TAUS))
        * np.exp(log_prior(gamma))
    )
    mean = np.average(gamma, weights=weights)
    return mean, np.sqrt(np.average((gamma - mean) ** 2, weights=weights))


def assert_matches_quadrature(fit, *log_prior):
    row, (mean, sd) = fit.compare().loc["gamma"], by_quadrature(fit, *log_prior)
    assert abs(row["mean"] - mean) < 4 * sd / np.sqrt(row["ess_bulk"])
    assert row["sd"] == pytest.approx(sd, rel=0.1)


def test_the_observed_variable_has_the_stated_covariance(oscillator_fit):
    posterior, model = oscillator_fit._posterior, oscillator_fit.model
    training, tau, position = posterior.training, 0.02, np.array([0.1])
    size, dof = len(training.best.residual), training.data.dof
    along = training.best.jacobian @ np.linalg.pinv(training.best.jacobian)
    across = np.eye(size) - along
    noise = (_invertible(training) + _bending(training)) * dof / (dof - size)
    kernel = Discrepancy(posterior.measured, posterior.likelihood.length).on_statistics()
    covariance = (
        small_sample_factor(dof) * along @ training.covariance @ along
        + across @ (noise + tau**2 * kernel) @ across
    )
    mean = training.surrogate(posterior.region.coordinates(position))
    assert [variable.name for variable in model.observed_RVs] == ["response"]
    with quiet():
        logp = model.compile_logp(model.observed_RVs, mode="FAST_COMPILE")
    value = logp({"position_interval__": 2 * np.arctanh(position), "tau_log__": np.log(tau)})
    assert value == pytest.approx(
        stats.multivariate_normal(mean, covariance).logpdf(posterior.measured.values), abs=1e-3
    )


def test_the_sampler_matches_quadrature(oscillator_fit):
    assert_matches_quadrature(oscillator_fit)


def test_pm_sample_gives_the_same_posterior(oscillator_fit):
    fit = oscillator_fit.resample(nuts_sampler="pymc", tune=400, draws=600, random_seed=1, progressbar=False)
    assert fit.idata.sample_stats.attrs["inference_library"] == "pymc"
    assert_matches_quadrature(fit)
    taus = [f.compare().loc["tau", "mean"] for f in (fit, oscillator_fit)]
    assert taus[0] == pytest.approx(taus[1], rel=0.2)


def test_a_prior_that_pulls_beyond_the_box_gets_a_new_grid(oscillator, oscillator_fit):
    priors = {"gamma": pm.Normal.dist(0.9, 0.015)}
    fit = lr.fit(oscillator, MODEL, priors=priors, random_seed=1)
    assert fit.compare().loc["gamma", "mean"] > oscillator_fit._posterior.region.high[0] / oscillator.dt
    assert_matches_quadrature(fit, stats.norm(0.9, 0.015).logpdf)
    assert fit.idata.prior["gamma"].values.mean() == pytest.approx(0.9, abs=0.004)
    with pytest.warns(lr.FitWarning, match="box_edge.*new grid"):
        oscillator_fit.resample(priors=priors, random_seed=1, target_accept=0.95)


def test_priors_with_a_bounded_support(oscillator):
    priors = {"gamma": pm.Uniform.dist(0.47, 0.5), "tau": pm.Uniform.dist(0.2, 0.3)}
    fit = lr.fit(oscillator, MODEL, priors=priors, random_seed=1)
    for group in (fit.idata.posterior, fit.idata.prior):
        assert 0.47 <= group["gamma"].min() < group["gamma"].max() <= 0.5
        assert 0.199 <= group["tau"].min() < group["tau"].max() <= 0.301


def test_bounds_on_a_matrix_hold_where_they_bind(oscillator):
    bounds = {"gamma": ([[-1, -2], [0, 0.52]], [[1, 0], [2, 1]])}
    with pytest.warns(lr.FitWarning) as caught:
        fit = lr.fit(oscillator, lr.Linear(), bounds=bounds, random_seed=1, draws=300)
    assert any("gamma is cut off by its bounds" in str(warning.message) for warning in caught)
    assert fit.idata.posterior["gamma"].sel(row="v", column="v").min() >= 0.52
    assert fit.compare().loc["gamma[v, v]", "least_squares"] == pytest.approx(0.52, abs=1e-4)


def test_trusting_a_right_model_is_sharper(oscillator, oscillator_fit):
    fit = lr.fit(oscillator, MODEL, model_error="none", random_seed=1)
    records.assert_recovers(fit, gamma=0.5)
    assert list(fit.compare().index) == ["gamma"]
    exact = np.sqrt(2 * 0.5 / 2000)
    assert (
        0.9 * exact
        < fit.compare().loc["gamma", "sd"]
        < min(1.2 * exact, oscillator_fit.compare().loc["gamma", "sd"])
    )


def test_a_wrong_model_keeps_its_error_bars():
    data, lags = lr.systems.FastSlow(epsilon=0.15).simulate(1_000_000, random_seed=0), 0.1 * np.arange(1, 21)
    fit = lr.fit(data, lr.Linear(), lags=lags, random_seed=1)
    records.assert_recovers(fit, gamma=2.1515)
    assert fit.compare().loc["tau", "lower"] > 0.005
    with pytest.warns(lr.FitWarning, match="model_error.*too narrow"):
        lr.fit(data, lr.Linear(), lags=lags, model_error="none", random_seed=1)


def test_arviz_works_on_the_result_as_it_is(oscillator_fit):
    import matplotlib.pyplot as plt

    az, idata = library("arviz"), oscillator_fit.idata
    groups = groups_of(idata)
    assert set(groups) == {
        "posterior",
        "sample_stats",
        "prior",
        "prior_predictive",
        "posterior_predictive",
        "observed_data",
        "constant_data",
    }
    assert groups["posterior_predictive"]["response"].dims == ("chain", "draw", "statistic")
    assert not any("_dim_" in str(dim) for group in groups.values() for dim in group.dims)
    assert float(az.summary(idata).loc["gamma", "mean"]) == pytest.approx(
        oscillator_fit.compare().loc["gamma", "mean"], abs=0.006
    )
    plt.switch_backend("agg")
    with quiet():
        az.plot_trace(idata)
        az.plot_pair(idata)
    assert len(plt.get_fignums()) == 2
    plt.close("all")


def test_the_building_block_is_the_same_likelihood(oscillator):
    fit = lr.fit(
        oscillator, lr.Langevin("x"), bounds={"gamma": (0.2, 1.0)}, model_error="none", random_seed=1
    )
    posterior = fit._posterior
    assert posterior.region.low[0] == pytest.approx(0.2 * oscillator.dt)
    with pm.Model() as model:
        fit.likelihood("trap", gamma=2 * pm.Flat("half"), frequency=1.0)
    with quiet():
        logp = model.compile_logp(mode="FAST_COMPILE")
    expected = []
    for gamma in (0.4, 0.7):
        residual = fit.measured.values - posterior.training.surrogate(np.array([gamma, 1.0]) * oscillator.dt)
        expected.append(posterior.likelihood.log_density(residual, np.zeros(1))[0])
    assert logp({"half": 0.2}) - logp({"half": 0.35}) == pytest.approx(expected[0] - expected[1], rel=1e-6)
    assert logp({"half": 0.6}) < -1e6
    with pytest.raises(lr.DataError, match=r"inside `with pm\.Model"):
        fit.likelihood("trap", gamma=0.5)
