"""The sizes of a sample, from a caller's arguments and the memory that there is."""

from typing import Any

from socpkit._controls.clock import Clock
from socpkit._core.arguments import choice, whole_number
from socpkit._core.memory import require_memory, total_memory
from socpkit._engines.base.noise import question_variance, read_source
from socpkit._engines.base.sample import ENGINES, Sampling
from socpkit._engines.base.schemes import SCHEMES
from socpkit._engines.steps import MOST_STEPS, steps_to_resolve
from socpkit.problems._checked import Model


def read_sampling(
    model: Model,
    steps: Any,
    paths: Any,
    seed: Any,
    scheme: Any,
    noise: Any,
    engine: Any,
    n_jobs: int,
    usual: tuple[int, int],
) -> Sampling:
    """`usual` holds the least steps, and the paths, for where those were left out."""
    steps = None if steps is None else whole_number("steps", steps)
    paths = None if paths is None else whole_number("paths", paths)
    source = read_source(noise, steps, paths, model.d)
    if not isinstance(source, str):
        steps, paths = source.shape[:2]
        question_variance(source, model.settings.horizon / steps)
    clock = Clock(model.settings.horizon, steps or steps_to_resolve(model, usual[0]))
    seed = whole_number("seed", seed, least=0)
    scheme, engine = choice("scheme", scheme, SCHEMES), choice("engine", engine, ENGINES)
    return Sampling(clock, scheme, source, paths or usual[1], seed, n_jobs, engine=engine)


def require_paths_fit(model: Model, sampling: Sampling, copies: int) -> None:
    """Refuse a run that cannot hold `copies` of all its paths. With none, it holds one small block at a time."""
    steps, paths = sampling.clock.steps, sampling.paths
    sizes = f"{steps:,} steps x {paths:,} paths x {model.n:,} state(s)"
    require_memory(steps * _floats_per_step(model, paths, copies) + paths / 16, sizes, "Lower paths or steps.")


def most_steps(model: Model, paths: int, copies: int) -> int:
    """As many as we would choose, if they fit in half of the memory."""
    return max(1, min(MOST_STEPS, total_memory() // (16 * _floats_per_step(model, paths, copies))))


def _floats_per_step(model: Model, paths: int, copies: int) -> int:
    return (copies * paths + 8 * min(paths, 128)) * (model.n + model.m + model.d) + 300
