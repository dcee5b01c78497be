"""The covariance of the measured response about the surrogate, in a form that is cheap to sample.

With Q the projection along the model at the least-squares estimate and P = I − Q,

    "discrepancy":   Q Σ Q + P (Σ + τ² K) P            "none":   Σ

Both are diagonalised once, by a matrix W with W · covariance · Wᵀ = diag(1 + τ² λ). A step of the sampler
then needs one product with W and no factorisation.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special, stats

from bayes_lrpe.inference.estimate import Training
from bayes_lrpe.inference.least_squares import finite_differences, pseudo_inverse, standard_errors
from bayes_lrpe.response.discrepancy import Discrepancy
from bayes_lrpe.response.measured import MeasuredResponse
from bayes_lrpe.support.arrays import Array, square_root
from bayes_lrpe.support.errors import DataError

MODEL_ERRORS = ("discrepancy", "none")
TAU_SCALE = 0.1
TAUS = TAU_SCALE * np.geomspace(1e-5, 5, 80)
_LENGTHS = np.geomspace(0.1, 0.6, 5)
_RIDGE = 1e-5
_ON_LIMIT = 0.05
"""In standard errors. A search stops this close to a limit that holds it, or closer."""
_PULLS = (1.0, 2.5)
"""In standard errors beyond a limit. Up to the first a pull is noise; from the second it is model error."""
_SLOPE_STEP = 1e-6


@dataclass(frozen=True, eq=False)
class Likelihood:
    """measured ~ Normal(surrogate(θ), W⁻¹ diag(1 + τ² λ) W⁻ᵀ), with W `whitening` and λ `eigenvalues`.

    `length` is the Matérn kernel's, as a fraction of the longest lag, or zero if there is no discrepancy.
    """

    whitening: Array
    eigenvalues: Array
    length: float

    @property
    def has_discrepancy(self) -> bool:
        """Whether τ is a parameter."""
        return self.length > 0

    def draw(self, mean: Array, tau: Array, rng: np.random.Generator) -> Array:
        """Measurements about `mean` (..., statistic), for `tau` (...)."""
        return draw_normal(mean, self.whitening, self.eigenvalues, tau, rng)

    def log_density(self, residual: Array, taus: Array) -> Array:
        """The log likelihood of one residual for each of `taus`, up to a constant."""
        variances = 1 + taus[:, None] ** 2 * self.eigenvalues
        return -0.5 * ((self.whitening @ residual) ** 2 / variances + np.log(variances)).sum(axis=1)

    def coefficients(self, training: Training) -> Array:
        """Those of the likelihood's mean, in the surrogate's basis; shape (statistic, term).

        Under a weighted cost most statistics only test the fit, and may miss it by far. So across the model
        the mean is held at the estimate, and their curvature cannot pull on θ.
        """
        surrogate, n_parameters = training.surrogate, training.space.size
        if training.best.weighting is None or not self.has_discrepancy:
            return surrogate.coefficients
        whitened = self.whitening @ surrogate.coefficients
        is_constant = ~surrogate.basis.exponents.any(axis=1)
        whitened[n_parameters:] = np.outer(
            self.whitening[n_parameters:] @ surrogate(training.best.u), is_constant
        )
        if training.modelled.family.memory is not None:
            # A smooth kernel can pull the instantaneous friction far below zero. That is model error, and
            # left in, it would reward any bend of a ridge that leans its way.
            excess = self.whitening[:n_parameters] @ training.best.residual
            share = 1 - _PULLS[1] / max(float(np.linalg.norm(excess)), _PULLS[1])
            whitened[:n_parameters] += np.outer(share * excess, is_constant)
        return np.linalg.solve(self.whitening, whitened)

    def gain(self, training: Training) -> Array:
        """How the posterior's centre moves with the measured statistics; shape (coordinate, statistic)."""
        if self.has_discrepancy:
            return training.gain
        spread = training.space.spread(training.best.u)
        return pseudo_inverse(self.whitening @ training.best.jacobian, spread) @ self.whitening


def draw_normal(
    mean: Array, whitening: Array, eigenvalues: Array, tau: Array, rng: np.random.Generator
) -> Array:
    """See `Likelihood`."""
    spread = np.sqrt(1 + np.asarray(tau)[..., None] ** 2 * eigenvalues)
    return mean + (spread * rng.standard_normal(mean.shape)) @ np.linalg.inv(whitening).T


def _inverse_factor(n_blocks: float, size: int, n_parameters: int) -> float:
    """How much an estimated covariance's inverse overstates precision (Hartlap; Dodelson and Schneider)."""
    spare = n_blocks - size
    scatter = (spare - 2) / ((spare - 1) * (spare - 4)) * (size - n_parameters)
    return (n_blocks - 1) / (spare - 2) * (1 + scatter)


def invertible_covariance(training: Training) -> Array:
    """Σ, with a floor under its eigenvalues: a small one, unless there are too few blocks to know them."""
    covariance = training.covariance
    size, dof = len(covariance), training.data.dof
    ridge = max(_RIDGE, 0.5 * (1 - dof / (2 * size)))
    return covariance + ridge * np.diag(covariance.diagonal() + 1e-3 * covariance.diagonal().mean())


def _bending(training: Training) -> Array:
    """The mean square of the model's departure from its tangent plane, over the posterior's range.

    P is fixed at the estimate, so a curved model leaks across it. The directions across the model can be far
    less noisy than that leak, and would then seem to constrain θ. Counting the leak as noise prevents it.
    """
    best, surrogate, gain = training.best, training.surrogate, training.gain
    se = training.se
    root = se[:, None] * square_root(training.coordinate_covariance(gain) / np.outer(se, se))
    normals = np.random.default_rng(0).standard_normal((50 * len(se), len(se)))
    u = np.clip(best.u + 2.5 * normals @ root.T, surrogate.box.low, surrogate.box.high)
    leak = surrogate(u) - surrogate(best.u) - (u - best.u) @ best.jacobian.T
    return leak.T @ leak / len(leak)


def _outward_normals(training: Training, se: Array) -> Array:
    """One row for each limit or wall on which the estimate lies; shape (limit, coordinate)."""
    space, u = training.space, training.best.u
    identity, (low, high) = np.eye(space.size), space.limits
    normals = [-identity[u - low < _ON_LIMIT * se], identity[high - u < _ON_LIMIT * se]]
    slopes = finite_differences(space.flat, space, u, _SLOPE_STEP)
    reach = _ON_LIMIT * standard_errors(slopes @ training.gain, training.covariance)
    values, first = space.flat(u), 0
    for parameter in space.shown:
        part = slice(first, first + parameter.unit.size)
        if parameter.name in space.walls:
            low, high = map(np.ravel, space.walls[parameter.name])
            normals.append(-slopes[part][values[part] - low < reach[part]])
            normals.append(slopes[part][high - values[part] < reach[part]])
        first = part.stop
    return np.vstack(normals)


def _uncoupled(covariance: Array, along: Array, training: Training) -> Array:
    """The `covariance` of the components `along` the model, allowing for a limit that the data press against.

    The excess beyond the limit is then model error. Taken for noise, it would shift every parameter whose
    noise is correlated with it. So that correlation is dropped: the others stay at their constrained least-
    squares estimate, with its sandwich covariance.
    """
    gain = training.best.gain(training.space)
    se = np.minimum(standard_errors(gain, training.covariance), training.space.spread(training.best.u))
    outward = _outward_normals(training, se) @ gain @ along
    outward /= np.maximum(standard_errors(outward, covariance), np.finfo(float).tiny)[:, None]
    excess = along.T @ training.best.residual
    normal = np.maximum(outward @ excess, 0.0) @ outward
    if not normal.any():
        return covariance
    pull = normal @ excess / np.sqrt(normal @ covariance @ normal)
    pressed = np.outer(excess, normal) / (normal @ excess)
    cross = (np.eye(len(excess)) - pressed) @ covariance @ pressed.T
    return covariance - np.interp(pull, _PULLS, (0.0, 1.0)) * (cross + cross.T)


def misfit_p_value(training: Training) -> float:
    """The probability of so large a generalised residual if the model were right (Hotelling's test)."""
    size, n_parameters = training.best.jacobian.shape
    across = linalg.null_space(training.best.jacobian.T, rcond=0.0)
    residual = across.T @ training.best.residual
    statistic = residual @ np.linalg.solve(across.T @ invertible_covariance(training) @ across, residual)
    free, dof = size - n_parameters, max(training.data.dof, 2 * size)
    return float(stats.f.sf(statistic * (dof - free + 1) / (dof * free), free, dof - free + 1))


def build_likelihood(measured: MeasuredResponse, training: Training, model_error: str) -> Likelihood:
    """Diagonalise the covariance. The kernel's length is the one with the greatest marginal likelihood."""
    best, covariance, dof = training.best, invertible_covariance(training), training.data.dof
    size, n_parameters = best.jacobian.shape
    if model_error == "none":
        if dof < 2 * size + 4:
            raise DataError(
                f"model_error='none' must invert the covariance of {size} statistics, but the record gives "
                f"only {dof + 1:.0f} independent blocks. Use fewer lags, or the default model_error."
            )
        root = np.linalg.cholesky(covariance * _inverse_factor(dof + 1, size, n_parameters))
        return Likelihood(np.linalg.inv(root), np.zeros(size), 0.0)

    basis = np.linalg.svd(best.jacobian * training.space.spread(best.u))[0]
    along, across = basis[:, :n_parameters], basis[:, n_parameters:]
    if best.weighting is not None:  # the projection onto the model is then oblique
        along = np.linalg.qr(best.weighting.T @ best.weighted(along))[0]
    projection = along.T
    if not np.array_equal(training.curvature, np.eye(n_parameters)):
        projection = along.T @ best.jacobian @ training.gain
    along_covariance = projection @ training.covariance @ projection.T * training.small_sample_factor
    along_covariance = _uncoupled(along_covariance, along, training)
    along_whitening = np.linalg.solve(np.linalg.cholesky(along_covariance), along.T)
    free = size - n_parameters
    if best.weighting is None:
        covariance = covariance + _bending(training)
    across_covariance = (
        across.T @ covariance @ across * max(dof, 2 * size + 4) / (max(dof, 2 * size + 4) - free - 1)
    )

    log_prior = np.log(TAUS) - 0.5 * (TAUS / TAU_SCALE) ** 2
    candidates = []
    for length in _LENGTHS:
        kernel = Discrepancy(measured, length).on_statistics()
        eigenvalues, vectors = linalg.eigh(across.T @ kernel @ across, across_covariance)
        eigenvalues, whitening = np.maximum(eigenvalues, 0.0), vectors.T @ across.T
        likelihood = Likelihood(
            np.vstack([along_whitening, whitening]),
            np.append(np.zeros(n_parameters), eigenvalues),
            float(length),
        )
        candidates.append(
            (special.logsumexp(likelihood.log_density(best.residual, TAUS) + log_prior), likelihood)
        )
    return max(candidates, key=lambda candidate: candidate[0])[1]
