"""Choose the engine that runs a model.

The compiled engine is tried first, unless the caller asked for NumPy's. It declines a model that it cannot trace. The
choice depends only on the model, and not on the size of the job, so that one seed always gives one answer.

Both engines start from a pilot run: a few cheap paths that show the typical size of each state and control.
"""

import attrs

from socpkit._controls.clock import Clock
from socpkit._core.seeds import Stream
from socpkit._core.types import Rule
from socpkit._engines.compiled.engine import compiled_sample
from socpkit._engines.discrete.problem import DiscreteProblem
from socpkit._engines.numpy import engine as numpy_engine
from socpkit._engines.numpy.pilot import pilot
from socpkit._engines.sampled.discretisation import Discretisation
from socpkit._engines.sampled.paths import FEW_PATHS
from socpkit._engines.sampled.problem import EngineMismatch, SampledProblem
from socpkit._engines.stages.feasible import FeasibleSet
from socpkit.problems._checked import Model


def sample_to_solve(model: Model, discretisation: Discretisation, guess: Rule) -> SampledProblem:
    """Return the problem on fixed noise, with derivatives that suit the paths of the first guess."""
    if model.settings.discrete_time:
        return DiscreteProblem.of(model, discretisation, guess)
    pilot_run = pilot(model, discretisation, guess)
    compiled = compiled_sample(model, pilot_run)
    if compiled is not None:
        return compiled
    return numpy_engine.sample_to_solve(model, pilot_run)


def sample_to_simulate(model: Model, discretisation: Discretisation, rules: list[Rule]) -> SampledProblem:
    """Return the problem on noise that no solve has seen, for forward passes under these rules only."""
    fresh = attrs.evolve(discretisation, stream=Stream.FRESH, derivatives=False)
    if model.settings.discrete_time:
        return _confirmed(DiscreteProblem.of(model, fresh, rules[0]), rules)
    pilot_run = pilot(model, fresh, rules[0])
    compiled = compiled_sample(model, pilot_run, rules)
    if compiled is not None:
        return compiled
    return numpy_engine.sample_to_simulate(model, pilot_run, rules)


def feasible_set(model: Model, clock: Clock, scheme: str, rule: Rule) -> FeasibleSet:
    """Return the controls that the hard limits allow on those steps. A stiff drift is linearised along the rule."""
    discretisation = Discretisation(clock, scheme, "antithetic", FEW_PATHS, seed=0, derivatives=False)
    if model.settings.discrete_time:
        return DiscreteProblem.of(model, discretisation, rule).feasible
    return numpy_engine.sample_to_simulate(model, pilot(model, discretisation, rule), []).feasible


def _confirmed(sample: SampledProblem, rules: list[Rule]) -> SampledProblem:
    """Return the sample, or the same on the NumPy engine if its kernel is wrong on a few paths of those rules."""
    if sample.engine == "numpy":
        return sample
    trial = sample.resampled(**attrs.asdict(sample.discretisation.for_trial_run(), recurse=False))
    try:
        for rule in rules:
            sample.confirm_values(trial.paths(rule, FEW_PATHS))
    except EngineMismatch:
        return sample.resampled(engine="numpy")
    return sample
