"""What the built-in solvers may ask of the engine behind a task, only to save time. These names are private."""

from collections.abc import Iterator, Sequence

from socpkit._core.cores import map_ahead
from socpkit.solvers._task.task import Task


def may_have_kinks(task: Task) -> bool:
    """Return whether the model has exact derivatives that may jump, so that looking for its kinks can pay."""
    return task._sample.has_sharp_kinks


def fresh_tasks(task: Task, paths_and_keys: Sequence[tuple[int, int]]) -> Iterator[Task]:
    """Yield `task.fresh(paths, key)` for each pair. Another core draws the noise of the next while one is in use."""
    if task._sample.transition.calls_user_code:  # The user's code must not run on two threads at once.
        return (task.fresh(*pair) for pair in paths_and_keys)

    def drawn(pair: tuple[int, int]) -> Task:
        fresh = task.fresh(*pair)
        fresh._sample.draw_noise()
        return fresh

    return map_ahead(drawn, paths_and_keys)
