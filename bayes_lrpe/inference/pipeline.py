"""The stages of a fit, chained."""

import numpy as np
from threadpoolctl import threadpool_limits

from bayes_lrpe.data.trajectory import Trajectory
from bayes_lrpe.inference.checks import CROWDING_LIMIT, crowding
from bayes_lrpe.inference.likelihood import build_likelihood
from bayes_lrpe.inference.model import Posterior
from bayes_lrpe.inference.priors import check_priors, supported_box
from bayes_lrpe.inference.sampling import Draws, Sampler
from bayes_lrpe.inference.search import parameter_space, starting_values
from bayes_lrpe.inference.specification import Specification
from bayes_lrpe.inference.training import Trainer, Training
from bayes_lrpe.response.measured import measure
from bayes_lrpe.simulation.tasks import Runner
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError
from bayes_lrpe.support.progress import stage
from bayes_lrpe.surrogate.box import Box

_NEW_GRIDS = 2
_NEW_GRIDS_FOR_PRIORS = 5


def run_stages(data: Trajectory, specification: Specification, runner: Runner) -> tuple[Posterior, Draws]:
    """Measure, train and sample. A posterior that reaches an edge of the box gets a wider one."""
    spec = specification
    with threadpool_limits(1, "blas"):  # the matrices are small, and the result must not depend on threads
        with stage("Measuring the response", runner.progressbar):
            measured = measure(data, spec.dynamics, spec.measurement, spec.choices)
        space = parameter_space(measured, starting_values(measured)[0], spec.bounds)
        check_priors(spec.priors, space, spec.model_error == "discrepancy")
        trainer = Trainer(measured, spec.bounds, spec.numerics, spec.random_seed, runner)
        training: Training | None = _reaching_priors(trainer, trainer.train(), spec)
        for _ in range(1 + (_NEW_GRIDS_FOR_PRIORS if spec.priors else _NEW_GRIDS)):
            if training is None:
                break
            likelihood = build_likelihood(measured, training, spec.model_error)
            posterior = Posterior(measured, training, likelihood, spec.priors)
            sampler = Sampler(posterior, spec.sampler, spec.random_seed, runner.progressbar)
            draws = sampler.sample()
            training = _widened(trainer, training, _pressed_faces(posterior, draws))
        return posterior, sampler.until_converged(draws)


def _pressed_faces(posterior: Posterior, draws: Draws) -> Array:
    training = posterior.training
    return (crowding(posterior, draws) > CROWDING_LIMIT / 2) & training.surrogate.box.open_faces(
        training.space
    )


def _widened(trainer: Trainer, training: Training, faces: Array) -> Training | None:
    """A surrogate on a box with `faces` moved out, if there are any and it can be made accurate."""
    if not faces.any() or training.is_ambiguous or training.surrogate_error > 0.5:
        return None
    try:
        wider = trainer.retrain(training, training.surrogate.box.widened(faces, training.space))
    except (DataError, FloatingPointError):  # no model runs there; the checks will report the edge
        return None
    return wider if wider.surrogate_error <= 0.5 else None


def _reaching_priors(trainer: Trainer, training: Training, specification: Specification) -> Training:
    """Extend the box into the priors' support, if that lies wholly outside it."""
    space, box = training.space, training.surrogate.box
    region = supported_box(box, space, specification.priors)
    if np.all(region.low < region.high):
        return training
    wider = Box(np.minimum(box.low, region.high - box.radius), np.maximum(box.high, region.low + box.radius))
    return trainer.retrain(training, wider.within(space))
