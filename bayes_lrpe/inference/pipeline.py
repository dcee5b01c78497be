"""The stages of a fit, chained."""

import numpy as np
from threadpoolctl import threadpool_limits

from bayes_lrpe.data.trajectory import Trajectory
from bayes_lrpe.inference.checks import CROWDING_LIMIT, crowding
from bayes_lrpe.inference.estimate import ERROR_LIMIT, Training
from bayes_lrpe.inference.likelihood import build_likelihood
from bayes_lrpe.inference.model import Posterior
from bayes_lrpe.inference.priors import check_priors, supported_box
from bayes_lrpe.inference.problem import Problem
from bayes_lrpe.inference.sampling import Draws, Sampler
from bayes_lrpe.inference.specification import Specification
from bayes_lrpe.inference.training import new_problem, retrain, train
from bayes_lrpe.response.measured import measure
from bayes_lrpe.simulation.tasks import Runner
from bayes_lrpe.support.errors import DataError
from bayes_lrpe.support.progress import stage
from bayes_lrpe.surrogate.box import Box

_NEW_GRIDS, _NEW_GRIDS_FOR_PRIORS = 2, 5
"""Each doubles the box. A posterior can be skewed by a few widths, but a prior may pull it much further."""


def run_stages(data: Trajectory, specification: Specification, runner: Runner) -> tuple[Posterior, Draws]:
    """Measure, train and sample. A posterior that reaches an edge of the box gets a wider one."""
    spec = specification

    def sampler_on(training: Training) -> Sampler:
        likelihood = build_likelihood(measured, training, spec.model_error)
        posterior = Posterior(measured, training, likelihood, spec.priors)
        return Sampler(posterior, spec.sampler, spec.random_seed, runner.progressbar)

    with threadpool_limits(1, "blas"):  # the matrices are small, and the result must not depend on threads
        with stage("Measuring the response", runner.progressbar):
            measured = measure(
                data, spec.dynamics, spec.measurement, spec.choices, spec.model_error == "none"
            )
        with stage("Training the surrogate", runner.progressbar):
            problem = new_problem(measured, spec.bounds, spec.numerics, spec.random_seed, runner)
            check_priors(spec.priors, problem.space, spec.model_error == "discrepancy")
            problem, training = train(problem)
            sampler = sampler_on(_reaching_priors(problem, training, spec))
        draws = sampler.sample()
        for _ in range(_NEW_GRIDS_FOR_PRIORS if spec.priors else _NEW_GRIDS):
            with stage("Widening the box, if the draws reach its edge", runner.progressbar):
                wider = _widened(problem, sampler.posterior, draws)
            if wider is None:
                break
            sampler = sampler_on(wider)
            draws = sampler.sample()
        return sampler.posterior, sampler.until_converged(draws)


def _widened(problem: Problem, posterior: Posterior, draws: Draws) -> Training | None:
    """A surrogate with the faces moved out on which the draws press, if there are any and it is accurate."""
    training = posterior.training
    space, box = training.space, training.surrogate.box
    faces = (crowding(posterior, draws) > CROWDING_LIMIT / 2) & box.open_faces(space)
    if not faces.any() or training.is_ambiguous or training.surrogate_error > ERROR_LIMIT:
        return None
    try:
        wider = retrain(problem, training, box.widened(faces, space))
    except (DataError, FloatingPointError):  # no model runs there, or no budget is left; a check will say so
        return None
    return wider if wider.surrogate_error <= ERROR_LIMIT else None


def _reaching_priors(problem: Problem, training: Training, specification: Specification) -> Training:
    """Extend the box into the priors' support, if that lies wholly outside it."""
    space, box = training.space, training.surrogate.box
    region = supported_box(box, space, specification.priors)
    if np.all(region.low < region.high):
        return training
    wider = Box(np.minimum(box.low, region.high - box.radius), np.maximum(box.high, region.low + box.radius))
    return retrain(problem, training, wider.within(space))
