"""Find the optimal control of a problem."""

import tempfile
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

import attrs

from socpkit._analysis.assess import assess
from socpkit._cli import _files, _request
from socpkit._cli._output import Exit, Output, plain, tell
from socpkit._cli._signals import exit_status
from socpkit._core.errors import SolveError
from socpkit._engines.schemes.moments import holds
from socpkit._engines.steps import between_edges
from socpkit._results.solution import Solution, Status
from socpkit.problems._checked import Model
from socpkit.solvers._solve import default_solver, solve


def add_arguments(parser: ArgumentParser) -> None:
    _request.add_problem(parser)
    _request.add_method(parser)
    _request.add_sampling(parser)
    parser.add_argument("--initial", type=Path, metavar="FILE", help="resume from a saved solution")
    parser.add_argument("--out", type=Path, metavar="FILE", help="save the solution: .npz, or .csv for a schedule")
    parser.add_argument("--assess", action="store_true", help="also estimate how far the result can be trusted")
    _files.add_plot(parser)
    _files.add_allow_pickle(parser)


def run(arguments: Namespace, output: Output) -> int:
    problem = _request.read_problem(arguments)
    solver, regressor = _request.read_method(arguments, problem)
    options = _request.read_sampling(arguments)
    if arguments.out:
        _files.check_out(arguments.out, problem.feedback)
    _files.check_plot(arguments.plot)
    if arguments.initial:
        options["initial"] = _files.read_solution(arguments.initial, arguments.allow_pickle)
        if not options.keys() & {"steps", "times"}:
            options |= _grid_of(options["initial"], Model.of(problem))

    # Workers that the solver cannot use still serve the assessment.
    named = solver or (regressor and default_solver(problem.feedback, regressor))
    serial = arguments.assess and named and not named.uses_workers
    keeper, jobs = _Keeper(arguments.out, arguments.allow_pickle), 1 if serial else arguments.jobs
    try:
        try:
            solution = solve(problem, solver, regressor, callback=keeper.note, n_jobs=jobs, **options)
        except SolveError as error:
            if error.solution is None:
                raise
            solution = error.solution
            tell(f"error: {error}")
        keeper.finish(solution, output)
    except KeyboardInterrupt as interrupt:
        keeper.rescue(output)
        return exit_status(interrupt)
    _files.write_plot(solution, arguments.plot)
    if not arguments.assess or solution.status in (Status.INFEASIBLE, Status.DIVERGED):
        return Exit.DONE if solution.converged else Exit.UNSOLVED
    start = options.get("initial")
    assessment = assess(problem, solution, solver=solver, regressor=regressor, initial=start, n_jobs=arguments.jobs)
    found = {name: entry for name, entry in plain(assessment).items() if name not in ("solution", "improved")}
    output.show(assessment, plain(solution) | {"assessment": found})
    return Exit.DONE if assessment.converged else Exit.UNSOLVED


def _grid_of(initial: Solution, model: Model) -> dict[str, Any]:
    """Its very times, if they suit the problem; else as many steps."""
    clock = initial._rule.clock
    suits = clock.horizon == model.settings.horizon and holds(clock, between_edges(model).times[1:-1]).all()
    return {"times": clock.times} if suits else {"steps": clock.steps}


@attrs.define
class _Keeper:
    """Holds the last iterate, to save it if the solve is interrupted."""

    _out: Path | None
    _allow_pickle: bool
    _latest: Solution | None = None

    def note(self, iterate: Solution) -> None:
        if self._latest is None and self._out and iterate.regressor:
            # Whether an estimator's fits need pickle shows only once there are some. Fail now, not at the end.
            with tempfile.TemporaryDirectory() as folder:
                _files.write_solution(iterate, Path(folder, self._out.name), self._allow_pickle)
        self._latest = iterate

    def finish(self, solution: Solution, output: Output) -> None:
        """The file comes first: a report can block on a full pipe until the process is killed."""
        self._latest = solution
        try:
            if self._out:
                _files.write_solution(solution, self._out, self._allow_pickle)
        finally:
            output.show(solution)

    def rescue(self, output: Output) -> None:
        if self._latest is None:
            tell("interrupted before the first iteration, so there is nothing to save.")
            return
        solution, path = self._latest, self._out
        if solution.status is Status.RUNNING:
            solution = attrs.evolve(solution, status=Status.STOPPED, message="The solve was interrupted.")
        if path is None or _files.is_csv(path):  # a CSV file is not enough to resume from
            path = _files.unused_name()
            _files.write_solution(solution, path, self._allow_pickle)
        self.finish(solution, output)
        tell(f"interrupted. Iteration {solution.iterations} is saved. To resume, add --initial {path}")
