"""The way into the compiled engine: trace the model, check the traces, and build the problem on them.

Tracing runs each of the user's methods once on symbolic arrays, and records its arithmetic as a graph. Any doubt that
the graph is the method raises a `Refusal`. The NumPy engine then runs the model instead, unless the user asked for this
engine by name. `choice.py` calls this.
"""

from collections.abc import Sequence

import attrs
import numpy as np

from socpkit._core.types import Rule
from socpkit._engines.compiled.problem import CompiledProblem, raise_if_required
from socpkit._engines.compiled.refusal import Refusal
from socpkit._engines.compiled.traces import Traces
from socpkit._engines.numpy.pilot import Pilot
from socpkit._engines.sampled.problem import SampledProblem
from socpkit._kernels import machine
from socpkit.problems._checked import Model


def compiled_sample(model: Model, pilot_run: Pilot, rules: Sequence[Rule] = ()) -> SampledProblem | None:
    """Return the problem on the compiled engine, or `None` if the NumPy engine is to run it.

    The traces are checked near the paths of the pilot run. A sample for given `rules` is checked on their paths too.
    It only runs forward, so its derivatives are not checked.
    """
    discretisation = pilot_run.discretisation
    if discretisation.engine == "numpy":
        return None
    try:
        return _checked_sample(model, pilot_run, rules)
    except Refusal as refusal:
        raise_if_required(discretisation, refusal)
        return None


def _checked_sample(model: Model, pilot_run: Pilot, rules: Sequence[Rule]) -> CompiledProblem:
    """Return the problem on its traces, or raise a `Refusal`."""
    obstacle = machine.why_unavailable()
    if obstacle:
        raise Refusal(f"{obstacle}. Install llvmlite again.")
    discretisation = pilot_run.discretisation
    points = np.hstack([x for _, x in pilot_run.samples])
    sample = CompiledProblem.of(Traces.of(model, discretisation.clock, points), discretisation, pilot_run.scale)
    first_block_size = int(sample.noise.edges[1])
    sample.traces.check_start(points, first_block_size, slopes=discretisation.derivatives)
    for rule in rules:
        trial = attrs.evolve(sample, discretisation=discretisation.for_trial_run())
        sample.traces.check_paths(trial.paths(rule), slopes=False)
    return sample
