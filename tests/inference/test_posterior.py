import numpy as np
import pytest
import records
from scipy import linalg, stats

import bayes_lrpe as lr
from bayes_lrpe.inference.compat import groups_of, library, quiet

pm, pt = library("pymc"), library("pytensor.tensor")
MODEL = lr.Langevin("x", "v")
TAUS = np.geomspace(1e-6, 0.5, 80)


def correlation(gamma, stiffness, lags, variable):
    """An oscillator's autocorrelation of x (variable 0) or of v (1), in closed form."""
    drift = np.array([[0, 1], [-stiffness, -gamma]])
    return np.array([linalg.expm(lag * drift)[variable, variable] for lag in lags])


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


def test_the_observed_variable_has_the_stated_mean_and_covariance(oscillator_fit):
    """Normal(model, Q Σ Q + P (Σ + τ² K) P), read off the PyMC model's log density as a black box."""
    fit, model = oscillator_fit, oscillator_fit.model
    assert [variable.name for variable in model.observed_RVs] == ["response"]
    response, size = model["response"], len(fit.lags)
    value = pt.dvector()
    with quiet():
        level = model.replace_rvs_by_values([pm.logp(response, value)])[0]
        outputs = [level, pt.grad(level, value), *model.replace_rvs_by_values([model["gamma"]])]
        evaluate = pm.compile([value, *model.value_vars], outputs, mode="FAST_COMPILE")

    def normal(tau):
        """The gradient of a normal log density is −precision · (value − mean)."""
        point = np.array([0.2]), np.log(tau)
        at_zero, *slopes = (evaluate(x, *point)[1] for x in np.eye(size + 1, size, -1))
        covariance = np.linalg.inv(at_zero - np.array(slopes))
        peak, _, gamma = evaluate(covariance @ at_zero, *point)
        assert peak == pytest.approx(-0.5 * np.linalg.slogdet(2 * np.pi * covariance)[1], abs=1e-6)
        return gamma, covariance @ at_zero, covariance

    (gamma, mean, plain), (_, _, wider) = normal(1e-9), normal(0.02)
    stiffness = fit.equilibrium["covariance[v, v]"] / fit.equilibrium["covariance[x, x]"]
    np.testing.assert_allclose(mean, correlation(gamma, stiffness, fit.lags, 1), atol=2e-4)

    best = fit.compare().loc["gamma", "least_squares"]
    slope = np.subtract(*(correlation(best + h, stiffness, fit.lags, 1) for h in (1e-5, -1e-5)))
    along, across = slope / np.linalg.norm(slope), linalg.null_space(slope[None])
    scaled = np.sqrt(3) * np.abs(np.subtract.outer(*[np.append(0, fit.lags)] * 2))
    scaled /= fit._posterior.likelihood.length * fit.lags[-1]
    matern = (1 + scaled) * np.exp(-scaled)
    kernel, projection = matern[1:, 1:] - np.outer(matern[0, 1:], matern[0, 1:]), across @ across.T
    np.testing.assert_allclose((wider - plain) / 0.02**2, projection @ kernel @ projection, atol=2e-3)

    data = fit._posterior.training.data
    student = (stats.t.ppf(0.95, data.dof) / stats.norm.ppf(0.95)) ** 2
    assert along @ plain @ along == pytest.approx(student * along @ data.covariance @ along, rel=2e-3)
    np.testing.assert_allclose(along @ plain @ across, 0, atol=2e-3 * along @ plain @ along)
    ratios = linalg.eigvalsh(across.T @ plain @ across, across.T @ data.covariance @ across)
    hartlap = data.dof / (data.dof - size)
    assert ratios.min() > 0.999 * hartlap  # the model's curvature only adds noise, and to few directions
    assert np.median(ratios) < 1.01 * hartlap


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
    records.assert_recovers(fit, {"gamma": records.rate_error(0.5, 2000)}, gamma=0.5)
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
    lags, bounds = [0.5, 1.5, 3.0, 5.0], {"gamma": (0.2, 1.0)}
    fit = lr.fit(oscillator, lr.Langevin("x"), lags=lags, bounds=bounds, model_error="none", random_seed=1)
    with pm.Model() as model:
        fit.likelihood("trap", gamma=2 * pm.Flat("half"), frequency=1.0)
    with quiet():
        logp = model.compile_logp(mode="FAST_COMPILE")

    # Σ times the factors of Hartlap and of Dodelson and Schneider, for n blocks, 4 lags and 2 parameters.
    data = fit._posterior.training.data
    n = data.dof + 1
    covariance = data.covariance * (n - 1) / (n - 6) * (1 + 2 * (n - 6) / ((n - 5) * (n - 8)))
    normal = stats.multivariate_normal(fit.residuals()["value"], covariance)
    gammas = np.array([0.21, 0.4, 0.5, 0.7, 0.99])  # all over the bounds
    expected = [normal.logpdf(correlation(gamma, 1.0, lags, 0)) for gamma in gammas]
    np.testing.assert_allclose(
        [logp({"half": gamma / 2}) for gamma in gammas], expected, rtol=0.01, atol=0.05
    )
    assert logp({"half": 0.6}) < -1e6
    with pytest.raises(lr.DataError, match=r"inside `with pm\.Model"):
        fit.likelihood("trap", gamma=0.5)
