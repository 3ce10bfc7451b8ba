"""Which engine runs a model. That depends on the model alone, so one seed gives one answer."""

import attrs

from socpkit._core.seeds import Stream
from socpkit._core.types import Rule
from socpkit._engines.base.sample import Sample
from socpkit._engines.base.sampling import Sampling
from socpkit._engines.compiled.engine import compiled_sample
from socpkit._engines.numpy import engine as numpy_engine
from socpkit._engines.numpy.pilot import pilot
from socpkit.problems._checked import Model


def sample_to_solve(model: Model, sampling: Sampling, guess: Rule) -> Sample:
    found = pilot(model, sampling, guess)
    return compiled_sample(model, found) or numpy_engine.sample_to_solve(model, found)


def sample_to_simulate(model: Model, sampling: Sampling, rules: list[Rule]) -> Sample:
    """For forward passes alone, under these rules, on noise that no solve has seen."""
    found = pilot(model, attrs.evolve(sampling, stream=Stream.FRESH), rules[0])
    return compiled_sample(model, found, rules) or numpy_engine.sample_to_simulate(model, found, rules)
