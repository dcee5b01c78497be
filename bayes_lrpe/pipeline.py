"""The stages of a fit, chained."""

from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from bayes_lrpe.data.trajectory import Trajectory
from bayes_lrpe.errors import DataError
from bayes_lrpe.inference.checks import CROWDING_LIMIT, crowding
from bayes_lrpe.inference.likelihood import build_likelihood
from bayes_lrpe.inference.model import Posterior
from bayes_lrpe.inference.priors import check_priors, supported_box
from bayes_lrpe.inference.sampling import Draws, sample
from bayes_lrpe.inference.search import parameter_space, starting_values
from bayes_lrpe.inference.training import Trainer
from bayes_lrpe.progress import stage
from bayes_lrpe.response.measured import measure
from bayes_lrpe.simulation.tasks import Runner
from bayes_lrpe.specification import Specification

_NEW_GRIDS = 5


def run_stages(data: Trajectory, specification: Specification, runner: Runner) -> tuple[Posterior, Draws]:
    """Measure, train and sample. A posterior that reaches an edge of the box gets a wider one."""
    spec = specification
    with threadpool_limits(1, "blas"):  # the matrices are small, and the result must not depend on threads
        with stage("Measuring the response", runner.progressbar):
            measured = measure(data, spec.dynamics, spec.measurement, spec.choices)
        space = parameter_space(measured, starting_values(measured)[0], spec.bounds)
        check_priors(spec.priors, space, spec.model_error == "discrepancy")
        trainer = Trainer(measured, spec.bounds, spec.numerics, spec.random_seed, runner)
        training = trainer.train()
        for attempt in range(_NEW_GRIDS + 1):
            space, box = training.space, training.surrogate.box
            region = supported_box(box, space, spec.priors)
            if np.any(region.low >= region.high):  # the priors' support lies wholly outside
                wider = replace(
                    box,
                    low=np.minimum(box.low, region.high - box.radius),
                    high=np.maximum(box.high, region.low + box.radius),
                )
                training = trainer.retrain(training, wider.within(space))
            likelihood = build_likelihood(measured, training, spec.model_error)
            posterior = Posterior(measured, training, likelihood, spec.priors)
            draws = sample(posterior, spec.sampler, spec.random_seed, runner.progressbar)
            box = training.surrogate.box
            faces = (crowding(posterior, draws) > CROWDING_LIMIT / 2) & box.open_faces(space)
            if not faces.any() or attempt == _NEW_GRIDS:
                break
            try:
                wider_training = trainer.retrain(training, box.widened(faces, space))
            except (DataError, FloatingPointError):  # no model runs there; the checks report the edge
                break
            if wider_training.relative_error(wider_training.surrogate_covariance) > 1.0:
                break
            training = wider_training
    return posterior, draws
