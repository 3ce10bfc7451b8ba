"""What policy search needs to run its network inside the engine's compiled passes.

These names are private. A plug-in's `Tape` gives the same results, and is called from Python at each step.
"""

from collections.abc import Iterator, Sequence

from socpkit._controls.compiled import CompiledTape, Pull
from socpkit._core.cores import map_ahead
from socpkit.regressors._network_stack import NetworkPass, NetworkStack, OutputForm, head_matrices, products_of
from socpkit.solvers._task.task import Task

__all__ = [
    "CompiledTape",
    "NetworkPass",
    "NetworkStack",
    "OutputForm",
    "Pull",
    "fresh_tasks",
    "head_matrices",
    "products_of",
]


def fresh_tasks(task: Task, paths_and_keys: Sequence[tuple[int, int]]) -> Iterator[Task]:
    """Yield `task.fresh(paths, key)` for each pair. Another core draws the noise of the next while one is in use."""
    if task._sample.transition.calls_user_code:  # The user's code must not run on two threads at once.
        return (task.fresh(*pair) for pair in paths_and_keys)

    def drawn(pair: tuple[int, int]) -> Task:
        fresh = task.fresh(*pair)
        fresh._sample.draw_noise()
        return fresh

    return map_ahead(drawn, paths_and_keys)
