"""The command `socpkit solve`.

A solve may run for hours, so its work must not be lost. The files to be written are checked before it starts. Its
callback keeps the latest iterate, which is saved if Ctrl-C or a signal ends the command, and `--initial` resumes from
that file. A solve that fails still reports and saves its last iterate, if it has one.
"""

import tempfile
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

import attrs

from socpkit._analysis.assess import assess
from socpkit._cli import _arguments, _files
from socpkit._cli._output import ExitStatus, Output, as_json_data, print_notice
from socpkit._cli._signals import exit_status
from socpkit._core.errors import SolveError
from socpkit._engines.schemes.evaluation_times import are_step_ends
from socpkit._engines.steps import clock_through_edges
from socpkit._results.solution import Solution, Status
from socpkit.problems._base import BaseProblem
from socpkit.problems._checked import Model
from socpkit.problems._settings import read_settings
from socpkit.solvers._defaults import default_solver
from socpkit.solvers._solve import solve

SUMMARY = "Find the optimal control of a problem."


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the arguments of this command."""
    _arguments.add_problem(parser)
    _arguments.add_method(parser)
    _arguments.add_sampling(parser)
    parser.add_argument("--initial", type=Path, metavar="FILE", help="resume from a saved solution")
    parser.add_argument("--out", type=Path, metavar="FILE", help="save the solution: .npz, or .csv for a schedule")
    parser.add_argument("--assess", action="store_true", help="also estimate how far the result can be trusted")
    _files.add_plot(parser)
    _files.add_allow_pickle(parser)


def run(arguments: Namespace, output: Output) -> int:
    """Solve, save and print the solution, and then draw or assess it if that was asked for."""
    problem = _arguments.read_problem(arguments)
    solver, regressor = _arguments.read_method(arguments, problem)
    options = _arguments.read_sampling(arguments)
    if arguments.out:
        _files.check_out(arguments.out, read_settings(problem).feedback)
    _files.check_plot(arguments.plot)
    if arguments.assess and read_settings(problem).histories is not None:
        Model.of(problem).require_distribution("--assess")
    if arguments.initial:
        options["initial"] = _files.read_solution(arguments.initial, arguments.allow_pickle)
        if "steps" not in options and "times" not in options:
            options |= _grid_of(options["initial"], Model.of(problem))

    jobs = _jobs_for_solve(arguments, problem, solver, regressor)
    saver = _SolutionSaver(arguments.out, arguments.allow_pickle)
    try:
        solution = _solve_or_last_iterate(problem, solver, regressor, callback=saver.keep, n_jobs=jobs, **options)
        saver.save_and_show(solution, output)
    except KeyboardInterrupt as interrupt:
        saver.save_after_interrupt(output)
        return exit_status(interrupt)
    _files.write_plot(solution, arguments.plot)
    if not arguments.assess or solution.status in (Status.INFEASIBLE, Status.DIVERGED):
        return ExitStatus.DONE if solution.converged else ExitStatus.UNSOLVED

    initial = options.get("initial")
    assessment = assess(problem, solution, solver=solver, regressor=regressor, initial=initial, n_jobs=arguments.jobs)
    assessment_data = as_json_data(assessment)
    del assessment_data["solution"], assessment_data["improved"]
    output.show(assessment, document=as_json_data(solution) | {"assessment": assessment_data})
    return ExitStatus.DONE if assessment.converged else ExitStatus.UNSOLVED


def _jobs_for_solve(arguments: Namespace, problem: BaseProblem, solver: Any, regressor: Any) -> int:
    """Return the solve's `n_jobs`. Workers that the chosen solver cannot use are left to the assessment, if any."""
    if solver is None and regressor is not None:
        solver = default_solver(Model.of(problem), regressor)
    if arguments.assess and solver is not None and not solver.uses_workers:
        return 1
    return arguments.jobs


def _solve_or_last_iterate(problem: Any, solver: Any, regressor: Any, **options: Any) -> Solution:
    """Return the solution. If the solve fails after some iterations, print its error and return the last of them."""
    try:
        return solve(problem, solver, regressor, **options)
    except SolveError as error:
        if error.solution is None:
            raise
        print_notice(f"error: {error}")
        return error.solution


def _grid_of(initial: Solution, model: Model) -> dict[str, Any]:
    """Return the option of `solve` that resumes on a solution's times if they suit the model, or on as many steps."""
    if model.settings.discrete_time:  # Its stages are fixed.
        return {}
    clock = initial._rule.clock
    if model.settings.stationary and initial._endless_policy is not None:
        return {"times": clock.times}
    if clock.horizon == model.settings.horizon:
        table_changes = clock_through_edges(model).times[1:-1]
        if are_step_ends(clock, table_changes).all():
            return {"times": clock.times}
    return {"steps": clock.steps}


@attrs.define
class _SolutionSaver:
    """Writes the solution to `--out`, and holds the latest iterate in case the solve is interrupted."""

    _out: Path | None
    _allow_pickle: bool
    _latest: Solution | None = None

    def keep(self, iterate: Solution) -> None:
        """Remember an iterate. This is the solve's callback."""
        if self._latest is None and self._out and iterate.regressor:
            # Only an estimator's fits show whether they need pickle. A trial save fails at once, and not at the end.
            with tempfile.TemporaryDirectory() as folder:
                _files.write_solution(iterate, Path(folder, self._out.name), self._allow_pickle)
        self._latest = iterate

    def save_and_show(self, solution: Solution, output: Output) -> None:
        """Write the file and then the report, which can block on a full pipe until the process is killed."""
        self._latest = solution
        try:
            if self._out:
                _files.write_solution(solution, self._out, self._allow_pickle)
        finally:
            output.show(solution)

    def save_after_interrupt(self, output: Output) -> None:
        """Save the latest iterate where a solve can resume from it, and say how."""
        solution = self._latest
        if solution is None:
            print_notice("interrupted before the first iteration, so there is nothing to save.")
            return
        if solution.status is Status.RUNNING:
            solution = attrs.evolve(solution, status=Status.STOPPED, message="The solve was interrupted.")
        path = self._out
        if path is None or _files.is_csv(path):  # A CSV file is not enough to resume from.
            path = _files.unused_checkpoint_path()
            _files.write_solution(solution, path, self._allow_pickle)
        self.save_and_show(solution, output)
        print_notice(f"interrupted. Iteration {solution.iterations} is saved. To resume, add --initial {path}")
