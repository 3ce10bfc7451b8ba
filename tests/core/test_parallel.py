"""One seed gives one answer: on any number of workers or threads, and on a cluster that loses a worker."""

import json
import os
import subprocess
import sys
import threading

import attrs
import joblib
import numpy as np
import pytest

import socpkit
from socpkit._kernels.programs import Program
from socpkit.problems import WangLiu3

STEPS = 5
PATHS = 40_001  # five blocks, the last of odd size


def run_script(folder, source, **environment):
    """What a script prints as JSON on its last line."""
    script = folder / "script.py"
    script.write_text(source)
    command = [sys.executable, str(script)]
    done = subprocess.run(
        command, cwd=folder, env=os.environ | environment, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


def bits(result, *names):
    return {name: np.asarray(getattr(result, name)).tobytes() for name in ("cost", "constraint", *names)}


@pytest.fixture
def watched(tmp_path):
    """Example 3, and a function that tells whether another process has simulated it."""

    class Watched(WangLiu3):
        def drift(self, t, y, u):
            (tmp_path / str(os.getpid())).touch()
            return y + u

    return Watched(), lambda: any(path.name != str(os.getpid()) for path in tmp_path.iterdir())


@pytest.mark.parametrize("engine", ["compiled", "numpy"])
@pytest.mark.parametrize("noise", ["matched", "plain", "given"])
def test_two_processes_solve_to_the_same_bits(watched, noise, engine):
    problem, ran_elsewhere = watched
    if noise == "given":
        noise = np.random.default_rng(0).normal(0, STEPS**-0.5, (STEPS, PATHS, 1))
    one = socpkit.solve(problem, steps=STEPS, paths=PATHS, noise=noise, engine=engine)
    assert not ran_elsewhere()
    with joblib.parallel_config(backend="loky"):
        two = socpkit.solve(problem, steps=STEPS, paths=PATHS, noise=noise, n_jobs=2, engine=engine)
    assert ran_elsewhere()
    assert one.converged
    assert bits(two, "control", "multiplier", "iterations") == bits(one, "control", "multiplier", "iterations")


def test_compiled_passes_are_shared_among_threads_to_the_same_bits(watched, monkeypatch):
    (problem, ran_elsewhere), threads, call = watched, set(), Program.run
    monkeypatch.setattr(Program, "run", lambda *given: threads.add(threading.get_ident()) or call(*given))
    one, three = (socpkit.solve(problem, steps=STEPS, paths=PATHS, n_jobs=jobs) for jobs in (1, 3))
    assert len(threads) > 1 and not ran_elsewhere()
    assert bits(three, "control", "multiplier", "iterations") == bits(one, "control", "multiplier", "iterations")


@pytest.mark.parametrize("noise", ["antithetic", "sobol"])
def test_two_workers_evaluate_to_the_same_bits(watched, noise):
    problem, ran_elsewhere = watched
    options = {"steps": STEPS, "paths": PATHS, "noise": noise}
    one, two = (socpkit.evaluate(problem, lambda t, y: t - y, n_jobs=jobs, **options) for jobs in (1, 2))
    assert ran_elsewhere()
    assert bits(two, "cost_error", "constraint_error") == bits(one, "cost_error", "constraint_error")


def test_two_workers_evaluate_a_fitted_policy_to_the_same_bits():
    solution = socpkit.solve("mean_variance", steps=STEPS, paths=1000)
    one, two = (socpkit.evaluate("mean_variance", solution, paths=PATHS, n_jobs=jobs) for jobs in (1, 2))
    assert bits(two, "cost_error", "constraint_error") == bits(one, "cost_error", "constraint_error")


@pytest.mark.parametrize("engine", ["compiled", "numpy"])
def test_an_error_on_a_worker_reaches_the_caller(engine):
    @attrs.frozen
    class Faulty(WangLiu3):
        home: int = os.getpid()

        def drift(self, t, y, u):
            return y + u if os.getpid() == self.home else None

    with joblib.parallel_config(backend="loky"), pytest.raises(socpkit.ProblemError, match="drift returned None"):
        socpkit.solve(Faulty(), steps=STEPS, paths=PATHS, n_jobs=2, engine=engine)


ON_THREADS = """
import json

import socpkit
import threadpoolctl
from socpkit.problems import WangLiu1
from sklearn import cluster, linear_model, pipeline

# Large enough that BLAS and KMeans would share out their sums.
schedule = socpkit.solve(WangLiu1(), steps=20, paths=3000, seed=7)
answers = {"quasi_newton": schedule.control.tolist()}
answers["evaluate"] = socpkit.evaluate(WangLiu1(), schedule, paths=8000, seed=7, noise="sobol").cost
for name in ("voronoi", "polynomial", pipeline.make_pipeline(cluster.KMeans(8), linear_model.Ridge())):
    policy = socpkit.solve("regulator", regressor=name, steps=3, paths=3000, callback=lambda s: s.iterations > 2)
    answers[str(name)] = [policy.cost, policy.policy(0.5, [-1.0, -2.0]).tolist()]
threads = max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())
print(json.dumps({"answers": answers, "threads": threads}))
"""


@pytest.mark.slow
def test_the_thread_count_does_not_change_the_answer(tmp_path):
    names = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
    one, many = (run_script(tmp_path, ON_THREADS, **dict.fromkeys(names, count)) for count in ("1", "3"))
    assert (one["threads"], many["threads"]) == (1, 3)  # which also shows that the caller's limits were put back
    assert many["answers"] == one["answers"]


@pytest.mark.parametrize("options", [{}, {"noise": "sobol"}, {"regressor": "voronoi"}], ids=str)
def test_the_global_random_state_is_neither_read_nor_changed(options):
    def solve(seed):
        before = np.random.get_state()  # noqa: NPY002
        solution = socpkit.solve("wang_liu_3", steps=STEPS, paths=256, seed=seed, **options)
        fresh = socpkit.evaluate("wang_liu_3", solution, paths=256, seed=seed)
        np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002
        np.random.random()  # noqa: NPY002
        return bits(solution, "control"), bits(fresh)

    assert solve(1) == solve(1) != solve(2)


CLUSTER_STEPS = 20

ON_A_CLUSTER = f"""
import contextlib
import json
import os
from pathlib import Path

import joblib
import numpy as np
from distributed import Client, LocalCluster
from distributed.comm import tcp
from distributed.utils import nbytes

import socpkit

SIZES = dict(steps={CLUSTER_STEPS}, paths={PATHS})


class Stock(socpkit.Problem):
    horizon = initial_state = constraint_upper = 1.0

    def __init__(self):
        self.home, self.folder = os.getpid(), Path.cwd()

    def drift(self, t, y, u):
        if os.getpid() != self.home:
            (self.folder / f"{{os.getpid()}}.worked").touch()
            # Only one worker can win the rename, and it dies with its task half done.
            with contextlib.suppress(FileNotFoundError):
                (self.folder / "fuse").rename(self.folder / f"{{os.getpid()}}.died")
                os._exit(1)
        return y + u

    def diffusion(self, t, y, u):
        return 0.1 * np.sqrt(1 + y**2)

    def running_cost(self, t, y, u):
        return ((y - 2) ** 2 + u**2) / 2

    def constraint(self, t, y, u):
        return y


def answer(**options):
    solution = socpkit.solve(Stock(), **SIZES, **options)
    fresh = socpkit.evaluate(Stock(), solution, **SIZES, n_jobs=options["n_jobs"])
    return [solution.status, solution.control.tolist(), solution.multiplier.tolist(), fresh.cost, fresh.cost_error]


def light_fuse(solution):
    if solution.iterations == 1:
        Path("fuse").touch()


def processes(suffix):
    return sorted(int(path.stem) for path in Path.cwd().glob("*" + suffix))


def weigh_messages(sizes):
    # The client and the scheduler both live here, so all that a worker is sent or sends back passes these two.
    encode, decode = tcp.to_frames, tcp.from_frames

    async def to_frames(*args, **kwargs):
        frames = await encode(*args, **kwargs)
        sizes.append(sum(map(nbytes, frames)))
        return frames

    async def from_frames(frames, *args, **kwargs):
        sizes.append(sum(map(nbytes, frames)))
        return await decode(frames, *args, **kwargs)

    tcp.to_frames, tcp.from_frames = to_frames, from_frames


if __name__ == "__main__":
    report, sizes = dict(alone=answer(n_jobs=1)), []
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        # Its status pages would otherwise claim a fixed port.
        scheduler_kwargs=dict(dashboard_address="127.0.0.1:0"),
        local_directory=os.getcwd(),
    )
    with cluster, Client(cluster) as client, joblib.parallel_config(backend="dask"):
        client.wait_for_workers(2)
        report["workers"] = sorted(client.run(os.getpid).values())
        weigh_messages(sizes)
        report["spread"] = answer(n_jobs=2)
        report["worked"], report["largest message"] = processes(".worked"), max(sizes)
        report["wounded"] = answer(n_jobs=2, callback=light_fuse)
        report["died"] = processes(".died")
        client.wait_for_workers(2)  # a cluster cannot close cleanly while it replaces a worker
    print(json.dumps(report))
"""


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_bits_even_if_a_worker_dies(tmp_path):
    # One test, because starting the cluster is most of its time.
    report = run_script(tmp_path, ON_A_CLUSTER)
    assert report["alone"][0] == "converged"
    assert report["spread"] == report["alone"]
    assert report["worked"] == report["workers"]
    noise_of_one_block = 8 * CLUSTER_STEPS * (PATHS // 5)
    assert 1000 < report["largest message"] < noise_of_one_block / 5

    assert len(report["died"]) == 1
    assert report["died"][0] in report["workers"]
    assert report["wounded"] == report["alone"]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_every_back_end_of_joblib_gives_the_same_bits(backend):
    def costs(n_jobs):
        study = socpkit.study("wang_liu_2", steps=[2, 3], paths=16, initial=lambda t: t, n_jobs=n_jobs)
        fresh = socpkit.evaluate("wang_liu_2", lambda t, y: -y, steps=2, paths=20_000, n_jobs=n_jobs)
        return [fresh.cost, *(solution.cost for solution in study.solutions)]

    with joblib.parallel_config(backend=backend):
        assert costs(2) == costs(1)


def test_a_method_that_has_another_name_reaches_the_workers():
    class Aliased(socpkit.Problem):
        horizon, initial_state = 1.0, 1.0

        def _nothing(self, t, y, u):
            return 0 * y

        def _square(self, y):
            return y**2

        drift = diffusion = _nothing
        terminal_cost = _square
        del _square

    assert socpkit.evaluate(Aliased(), lambda t, y: y, steps=2, paths=20_000, n_jobs=2).cost == 1
