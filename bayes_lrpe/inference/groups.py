"""The standard ArviZ groups of a fit."""

import numpy as np
import xarray as xr

from bayes_lrpe.inference.model import Posterior
from bayes_lrpe.inference.priors import draw_prior, draw_tau
from bayes_lrpe.inference.sampling import Draws
from bayes_lrpe.support.arrays import Array

_PRIOR_DRAWS = 500
"""As many as `pm.sample_prior_predictive` takes."""
_SAMPLE = ("chain", "draw")


def arviz_groups(posterior: Posterior, draws: Draws, rng: np.random.Generator) -> dict[str, xr.Dataset]:
    """The draws with their predictions and the data. `response` times `unit` is in the data's units."""
    measured, training, region = posterior.measured, posterior.training, posterior.region
    coords = posterior.coords

    def dataset(variables: dict[str, tuple[tuple[str, ...], Array]]) -> xr.Dataset:
        sizes = xr.Dataset(variables).sizes
        return xr.Dataset(variables, {dim: coords.get(str(dim), np.arange(n)) for dim, n in sizes.items()})

    def parameters(position: Array, tau: Array) -> xr.Dataset:
        values = training.space.physical(region.coordinates(position))
        variables = {p.name: ((*_SAMPLE, *p.coords), values[p.name]) for p in training.space.shown}
        if posterior.likelihood.has_discrepancy:
            variables["tau"] = (_SAMPLE, tau)
        return dataset(variables | {"position": ((*_SAMPLE, "coordinate"), position)})

    def predictive(position: Array, tau: Array) -> xr.Dataset:
        means = np.array([training.surrogate(region.coordinates(chain)) for chain in position])
        return dataset({"response": ((*_SAMPLE, "statistic"), posterior.likelihood.draw(means, tau, rng))})

    prior = region.position(draw_prior(training.space, region, posterior.priors, _PRIOR_DRAWS, rng))[None]
    prior_tau = draw_tau(posterior.priors, _PRIOR_DRAWS, rng)[None]
    constants = {
        "lag": measured.statistics.times,
        "unit": measured.units,
        "standard_error": np.sqrt(training.data.covariance.diagonal()),
        "least_squares_response": measured.values - training.best.residual,
    }
    sampled = parameters(draws.position, draws.tau)
    return {
        "posterior": sampled,
        "sample_stats": draws.stats.assign_coords({dim: sampled[dim] for dim in _SAMPLE}),
        "prior": parameters(prior, prior_tau),
        "prior_predictive": predictive(prior, prior_tau),
        "posterior_predictive": predictive(draws.position, draws.tau),
        "observed_data": dataset({"response": (("statistic",), measured.values)}),
        "constant_data": dataset({name: (("statistic",), values) for name, values in constants.items()}),
    }
