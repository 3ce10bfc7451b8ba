"""Try the methods of a problem in discrete time on a few points, as `_probe.py` does for continuous time.

The methods that take a shock become `Method` objects whose points have further rows for it: x is then
`(n + m + d, paths)`, for n states, m controls and d columns of the shock.
"""

import attrs
import numpy as np

from socpkit._core.arguments import takes
from socpkit._core.errors import ProblemError
from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array
from socpkit.problems._base import TERMINAL_METHODS, BaseProblem, defines
from socpkit.problems._discrete_time import STAGE_METHODS
from socpkit.problems._method import Method
from socpkit.problems._path_constraint import depends_on_control
from socpkit.problems._probe import bind, check_method, make_batch, read_constraints
from socpkit.problems._settings import Bounds, ProblemSettings
from socpkit.problems._shocks import ShockProcess

_EXAMPLE_SHOCKS = 16  # at which the methods are tried and traced
_PROBABILITY_TOLERANCE = 1e-6  # by which chances that were typed in, or computed in single precision, may be off


@attrs.frozen(eq=False)
class StageModel:
    """What only a model in discrete time has.

    Attributes
    ----------
    methods : dict of Method
        Those of `STAGE_METHODS` that the problem defines. Their costs are not discounted.
    shocks : ShockProcess
        The shock of each stage.
    probabilities : Method or None
        From (t, x) with no shock in x, to the chance `(count, paths)` of each row of the shock.
    constrains_final_state : bool
        Whether the path constraint also holds at the horizon, as it does if it does not depend on the control.
    """

    methods: dict[str, Method]
    shocks: ShockProcess
    probabilities: Method | None = None
    constrains_final_state: bool = False


def probe_stages(problem: BaseProblem, settings: ProblemSettings) -> tuple[StageModel, dict[str, Method], Bounds]:
    """Return the model of the stages, the terminal methods by name, and the bounds of the constraints."""
    if not (defines(problem, "stage_cost") or defines(problem, "terminal_cost")):
        raise ProblemError("The problem has no cost. Define stage_cost, terminal_cost or both.")
    assert settings.shocks is not None
    shock = settings.shocks.at(0)
    n = len(settings.initial_state)
    sizes = (n, len(settings.controls), shock.width)
    examples = shock.from_normals(generator(0, Stream.PROBE).standard_normal((shock.dim, _EXAMPLE_SHOCKS)))

    stage_methods = {}
    for name in filter(lambda name: defines(problem, name), STAGE_METHODS):
        function = getattr(problem, name)
        if not (callable(function) and takes(function, 4)):
            raise ProblemError(f"{name} must be a method of the form `def {name}(self, t, y, u, shock)`.")
        # A method keeps examples of its fourth argument as its `sizes`, whether that is a jump's size or a shock.
        shape = (n,) if name == "transition" else (1,)
        stage_methods[name] = Method(name, function, shape, settings, terminal=False, sizes=examples)
    terminal = {name: bind(problem, name, (1,), settings) for name in TERMINAL_METHODS if defines(problem, name)}

    methods = stage_methods | terminal
    constraints = read_constraints(problem, methods, make_batch(settings, avoid=sizes))
    x = make_batch(settings, avoid=(*sizes, len(constraints)))
    for method in methods.values():
        check_method(method, x)
    return StageModel(stage_methods, settings.shocks, _probe_probabilities(problem, settings)), terminal, constraints


def _probe_probabilities(problem: BaseProblem, settings: ProblemSettings) -> Method | None:
    """Return the method `shock_probabilities`, or None if the problem has none."""
    if not defines(problem, "shock_probabilities"):
        return None
    assert settings.shocks is not None
    stages = range(int(settings.horizon) if settings.shocks.varies else 1)
    all_rows = [settings.shocks.at(stage).rows for stage in stages]
    counts = {None if rows is None else len(rows) for rows in all_rows}
    count = counts.pop()
    if count is None or counts:
        raise ProblemError(
            "shock_probabilities gives the chance of each row of the shock. So shock must be one socpkit.Samples, "
            "with as many rows at every stage."
        )
    method = bind(problem, "shock_probabilities", (count,), settings)
    x = make_batch(settings, avoid=(len(settings.initial_state), len(settings.controls), count))
    check_method(method, x)
    return method


def with_final_time(method: Method) -> Method | None:
    """Return a path constraint that may be called at the horizon too, or None if it needs a control and so cannot."""
    settings = method.settings
    horizon = int(settings.horizon)
    x = make_batch(settings, avoid=(method.state_dim, len(settings.controls), *method.shape))
    if method.reads_control and any(depends_on_control(method, stage, x) for stage in range(horizon)):
        return None
    # A method's times are capped at the last stage of its settings.
    extended = attrs.evolve(method, settings=attrs.evolve(settings, horizon=settings.horizon + 1))
    try:
        extended(horizon, x)
    except LookupError as error:
        raise ProblemError(
            f"path_constraint fails at t = {horizon}. It does not depend on u, so it holds at the final state too. "
            f"Give its data {horizon + 1} entries, for t = 0 to {horizon}."
        ) from error
    return extended


def checked_probabilities(method: Method, stage: int, x: Array) -> Array:
    """Return the chances `(count, paths)` at the points x, or raise a `ProblemError` if they are no distribution."""
    chances = np.broadcast_to(method(stage, x), (*method.shape, x.shape[1]))
    totals = chances.sum(axis=0)
    is_valid = (chances.min(axis=0) >= -_PROBABILITY_TOLERANCE) & (np.abs(totals - 1) <= _PROBABILITY_TOLERANCE)
    if not is_valid.all():
        path = int(is_valid.argmin())
        raise ProblemError(
            f"shock_probabilities gives {np.array2string(chances[:, path], precision=4, threshold=8)} at "
            f"{method.describe_point(stage, x[:, path])}. Make each row sum to 1, with no negative entry."
        )
    return chances.clip(0) / totals
