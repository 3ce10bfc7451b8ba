"""Each problem, restated for the peers with the very noise that socpkit solves it on."""

import numpy as np

import socpkit
from benchmarks._mixing import Reactors
from benchmarks._pests import Pests
from benchmarks.peers import _sampled
from socpkit._core.types import Array
from socpkit.problems import WangLiu1, WangLiu3
from socpkit.solvers import Task

_MODELS = {
    WangLiu3: (_sampled.example_3, ("alpha", "mu")),
    WangLiu1: (_sampled.example_1, ("dim", "alpha", "mu", "horizon")),
    Pests: (_sampled.pests, ("growth", "spread", "volatility", "price", "reach")),
    Reactors: (_sampled.reactors, ("heat", "volatility", "price", "mixing", "cooling")),
}


class _Recorder(socpkit.Solver):
    """Keeps the noise that a solve is handed, and stops."""

    increments: Array

    def run(self, task: Task) -> None:
        self.increments = task.paths(task.initial)[1]
        task.report(task.initial, np.zeros(len(task.constraint_bounds[0])), residual=0, converged=True)


def restated(problem: socpkit.Problem, steps: int, paths: int, seed: int = 0) -> _sampled.Case:
    model, names = _MODELS[type(problem)]
    socpkit.solve(problem, recorder := _Recorder(), steps=steps, paths=paths, seed=seed)
    return _sampled.Case(
        model,
        {name: getattr(problem, name) for name in names},
        problem.horizon,
        np.reshape(problem.initial_state, (-1, 1)),
        problem.control_dim,
        np.atleast_1d(problem.constraint_upper),
        np.ascontiguousarray(recorder.increments.transpose(0, 2, 1)),
    )
