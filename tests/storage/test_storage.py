import csv
import functools
import importlib
import json
import os
import pickle
import pkgutil
import runpy
import stat
import subprocess
import sys
import threading
import warnings
from pathlib import Path

import attrs
import numpy as np
import pytest
from sklearn.neighbors import KNeighborsRegressor

import socpkit
from socpkit import StorageError
from socpkit._controls.rules import Control
from socpkit._storage import foreign
from socpkit._storage.archive import FORMAT
from socpkit._storage.tags import CLASSES
from socpkit.regressors._functions import Fitted
from socpkit.solvers import GradientProjection

FIXTURES = Path(__file__).parents[1] / "fixtures"
BUILT_IN = ["active_subspace", "grid", "hypercube", "local_linear", "polynomial", "voronoi"]
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")


class Named(socpkit.Problem):
    horizon = 0.7
    initial_state = 1.0
    control_lower = -3.0
    constraint_upper = 0.5
    state_names = ("höhe",)
    constraint_names = ('mean, "final"',)

    def __init__(self, *names):
        self.control_names, self.control_dim = names, len(names)

    def drift(self, t, y, u):
        return u.sum(axis=1)

    def diffusion(self, t, y, u):
        return 0.2

    def running_cost(self, t, y, u):
        return ((u - t / 3) ** 2).sum(axis=1)

    def terminal_constraint(self, y):
        return y


class Sines(socpkit.Regression):
    def fit(self, states, targets):
        weights = np.linalg.lstsq(np.sin(states), targets)[0]
        return lambda y: np.sin(y) @ weights


class Locked(socpkit.Regression):
    def fit(self, states, targets):
        lock = threading.Lock()
        return lambda y: np.zeros((len(y), targets.shape[1])) * lock.locked()


class Closures(socpkit.Solver):
    finds_policies = True

    def run(self, task):
        task.report([lambda y, t=t: -t * y for t in task.times[:-1]], [], residual=np.inf, converged=True)


@functools.cache
def brief(problem, regressor, solver="gradient_projection"):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", socpkit.ConvergenceWarning)
        return socpkit.solve(
            problem, socpkit.create("solvers", solver, max_iterations=2), regressor, steps=4, paths=200
        )


@pytest.fixture(scope="module")
def schedule():
    return socpkit.solve(Named("a", "b"), steps=6, paths=32, seed=2**70)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "solution.npz"


def assert_same_parts(left, right):
    if attrs.has(type(left)):
        assert type(right) is type(left)
        for field in attrs.fields(type(left)):
            assert_same_parts(getattr(left, field.name), getattr(right, field.name))
    elif isinstance(left, tuple):
        for pair in zip(left, right, strict=True):
            assert_same_parts(*pair)
    elif isinstance(left, np.ndarray):
        np.testing.assert_array_equal(left, right, strict=True)
    else:
        assert left == right


def assert_same_values(left, right):
    for rows in (1, 37):
        states = 1 + 3 * np.random.default_rng(rows).standard_normal((rows, len(left.state_names)))
        for t in left.times:
            assert left.policy(t, states).tobytes() == right.policy(t, states).tobytes()
            if left._adjoint is not None:
                assert_same_parts(left.adjoint(t, states), right.adjoint(t, states))


def header_of(path):
    with np.load(path) as file:
        return json.loads(file["socpkit"].item())


def rewrite(path, header):
    with np.load(path) as file:
        members = dict(file)
    np.savez(path, **{**members, "socpkit": np.array(json.dumps(header).encode())})


def test_a_schedule_comes_back_whole(schedule, path):
    schedule.save(path)
    loaded = socpkit.load(path)
    assert_same_parts(schedule, loaded)
    assert loaded.status is socpkit.Status.CONVERGED
    assert str(loaded) == str(schedule)


@pytest.mark.parametrize("regressor", BUILT_IN)
@pytest.mark.parametrize(
    ("problem", "solver"),
    [
        ("wang_liu_3", "gradient_projection"),
        ("wang_liu_4", "gradient_projection"),
        ("log_cost", "gradient_projection"),
        ("merton", "policy_iteration"),
        ("log_cost", "policy_iteration"),
    ],
)
def test_built_in_fits_come_back_to_the_bit(problem, solver, regressor, path):
    solution = brief(problem, regressor, solver)
    solution.save(path)
    loaded = socpkit.load(path)
    assert_same_parts(solution, loaded)
    assert_same_values(solution, loaded)


def test_a_loaded_solution_resumes_like_the_original(path):
    solution = brief("wang_liu_4", "polynomial")
    solution.save(path)
    costs = [
        socpkit.solve("wang_liu_4", GradientProjection, steps=4, paths=200, initial=start, callback=lambda _: True).cost
        for start in (solution, socpkit.load(path))
    ]
    assert costs[0] == costs[1]


def test_every_function_of_ours_has_a_tag():
    for package in (socpkit.regressors, socpkit.solvers):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            importlib.import_module(module.name)
    classes = [Fitted, Control]
    for cls in classes:
        classes.extend(cls.__subclasses__())
    # By name, since attrs leaves a discarded twin of each slotted class.
    ours = {
        (c.__module__, c.__name__) for c in classes if c.__module__.startswith("socpkit.") and not c.__abstractmethods__
    }
    assert len(ours) > 8
    assert ours - {(cls.__module__, cls.__name__) for cls in CLASSES.values()} == set(), "give it @saved"


def test_a_file_is_plain_arrays_and_strict_json(schedule, path):
    schedule.save(path, allow_pickle=True)  # permission alone brings in no pickle
    with np.load(path, allow_pickle=False) as file:
        assert {name: file[name].dtype.kind for name in file} == {"socpkit": "S", "float64": "f"}
        text = file["socpkit"].item().decode()
    assert json.loads(text, parse_constant=pytest.fail)["format"] == FORMAT
    assert "socpkit." not in text
    assert Named.__module__ not in text


@pytest.mark.parametrize("file", sorted(FIXTURES.glob("format_*/*.npz")), ids=lambda f: f"{f.parent.name}/{f.stem}")
def test_files_of_every_format_still_open(file):
    problem = runpy.run_path(str(FIXTURES / "make.py"))["PROBLEMS"].get(file.stem)
    solution, expected = socpkit.load(file, problem=problem), json.loads(file.with_suffix(".json").read_text())
    close = functools.partial(np.testing.assert_allclose, rtol=1e-9, atol=1e-11)
    for name, value in expected["attributes"].items():
        close(getattr(solution, name), value)
    assert {name: getattr(solution, name) for name in expected["text"]} == expected["text"]
    for index, t in enumerate(expected["t"]):
        close(solution.policy(t, expected["y"]), expected["policy"][index])
        if "value" in expected:
            close(solution.value(t, expected["y"]), expected["value"][index])
        if "adjoint" in expected:
            for pair in zip(solution.adjoint(t, expected["y"]), expected["adjoint"][index], strict=True):
                close(*pair)


def test_the_fixtures_hold_every_tag_that_needs_no_pickle():
    files = (FIXTURES / f"format_{FORMAT}").glob("*.npz")
    tags = {record["tag"] for file in files for record in header_of(file)["records"]}
    assert CLASSES.keys() - tags == {"mixed", "checked", "prediction"}


def test_the_fixture_script_writes_the_committed_set(tmp_path):
    runpy.run_path(str(FIXTURES / "make.py"))["write"](tmp_path)
    assert sorted(os.listdir(tmp_path)) == sorted(os.listdir(FIXTURES / f"format_{FORMAT}"))


@pytest.mark.parametrize("regressor", [Sines, KNeighborsRegressor])
@pytest.mark.parametrize(("problem", "part"), [("log_cost", "policy"), ("wang_liu_3", "adjoint")])
def test_a_foreign_estimator_needs_pickle_at_both_ends(problem, part, regressor, path, monkeypatch):
    solution = brief(problem, regressor)
    with pytest.raises(StorageError, match=rf"{part} holds.*{regressor.__name__}.*allow_pickle=True"):
        solution.save(path)
    assert not os.listdir(path.parent)
    solution.save(path, allow_pickle=True)
    assert_same_values(solution, socpkit.load(path, allow_pickle=True))
    with np.load(path) as file:
        assert b"socpkit." not in file["pickle"].tobytes()
    monkeypatch.setattr(foreign, "unpickled", lambda *_: pytest.fail("unpickled without leave"))
    with pytest.raises(StorageError, match=rf"{regressor.__name__}.*trust.*allow_pickle=True"):
        socpkit.load(path)


def test_a_solvers_closures_open_in_another_process(path):
    solution = socpkit.solve("regulator", Closures, steps=4, paths=16)
    with pytest.raises(StorageError, match=r"Closures\.run"):
        solution.save(path)
    solution.save(path, allow_pickle=True)
    code = (
        "import socpkit; s = socpkit.load('solution.npz', allow_pickle=True);"
        "print(*s.policy(0.5, [2, 4])[0], *s.residuals.values())"
    )
    printed = subprocess.run([sys.executable, "-c", code], cwd=path.parent, capture_output=True, text=True, check=True)
    assert printed.stdout.split() == ["-1.0", "-2.0", "inf"]


def test_what_cannot_be_pickled_is_named(path):
    with pytest.raises(StorageError, match=r"Locked\.fit.*cannot be pickled"):
        brief("log_cost", Locked).save(path, allow_pickle=True)


def test_a_pickle_whose_package_is_gone_says_so(path, monkeypatch):
    brief("log_cost", KNeighborsRegressor).save(path, allow_pickle=True)
    monkeypatch.setitem(sys.modules, KNeighborsRegressor.__module__, None)
    with pytest.raises(StorageError, match=r"failed to load.*sklearn.*Install"):
        socpkit.load(path, allow_pickle=True)


def test_a_file_cut_anywhere_is_refused(schedule, path):
    schedule.save(path)
    data = path.read_bytes()
    for length in [0, 1, *range(2, len(data), 41), len(data) - 1]:
        path.write_bytes(data[:length])
        with pytest.raises(StorageError, match=r"solution\.npz is truncated or corrupt"):
            socpkit.load(path)


def test_a_changed_byte_never_changes_the_solution(schedule, path):
    schedule.save(path)
    data, refused = path.read_bytes(), 0
    for at in range(0, len(data), 7):
        path.write_bytes(data[:at] + bytes([data[at] ^ 0x55]) + data[at + 1 :])
        try:
            assert_same_parts(schedule, socpkit.load(path))  # some bytes, such as dates, mean nothing
        except StorageError:
            refused += 1
    assert refused > 0.8 * len(data) / 7


@pytest.mark.parametrize(
    "write",
    [
        lambda file: file.write(b"t,u\n0,1\n"),
        lambda file: pickle.dump({"cost": 1}, file),
        lambda file: np.save(file, np.ones(3)),
        lambda file: np.savez(file, control=np.ones(3)),
        lambda file: np.savez(file, control=np.array([{}])),
    ],
)
def test_a_foreign_file_is_refused(write, path):
    with path.open("wb") as file:
        write(file)
    with pytest.raises(StorageError, match="not a socpkit solution"):
        socpkit.load(path, allow_pickle=True)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda h: h.update(format=FORMAT + 1, version="9.1", records=None), rf"format {FORMAT + 1}.*9\.1.*Upgrade"),
        (lambda h: h["records"][-1].update(tag="tabnanny.NannyNag"), r"holds tabnanny\.NannyNag.*Upgrade"),
        (lambda h: h["records"][-1]["fields"].update(colour=1), r"holds solution\.colour.*Upgrade"),
        (lambda h: h["records"][-1]["fields"].pop("cost"), "corrupt.*cost"),
        (lambda h: h["records"][-1]["fields"].update(multiplier=[1, 2]), "corrupt.*sizes"),
        (lambda h: h["records"].pop(), "corrupt.*not a solution"),
        (lambda h: h.update(format="one"), "corrupt"),
    ],
)
def test_a_header_that_we_cannot_follow_is_refused(edit, message, schedule, path):
    schedule.save(path)
    edit(header := header_of(path))
    rewrite(path, header)
    with pytest.raises(StorageError, match=message):
        socpkit.load(path)
    assert "tabnanny" not in sys.modules


def test_loading_what_is_no_file(path):
    with pytest.raises(FileNotFoundError):
        socpkit.load(path)
    with pytest.raises(StorageError, match="Cannot read"):
        socpkit.load(path.parent)
    with pytest.raises(StorageError, match="name of a file"):
        socpkit.load(None)


@pytest.mark.parametrize("method", ["save", "to_csv"])
class TestWriting:
    @pytest.mark.parametrize("name", ["result", "result.v2", "r" * 250])
    def test_the_file_has_exactly_the_name_given(self, method, name, schedule, tmp_path, monkeypatch):
        monkeypatch.chdir(tmp_path)
        getattr(schedule, method)(name)
        assert os.listdir() == [name]

    @pytest.mark.parametrize(
        ("name", "message"),
        [("no/file", "no directory.*Create"), (".", "is a directory"), ("new/", "is a directory"), ("", "name of a")],
    )
    def test_an_impossible_path_is_refused(self, method, name, message, schedule, tmp_path, monkeypatch):
        monkeypatch.chdir(tmp_path)
        with pytest.raises(StorageError, match=message):
            getattr(schedule, method)(name)
        assert not os.listdir()

    @pytest.mark.parametrize(
        ("fault", "raised"), [(OSError(28, "No space left"), StorageError), (KeyboardInterrupt(), KeyboardInterrupt)]
    )
    def test_a_failure_leaves_the_old_file_and_no_litter(self, method, fault, raised, schedule, path, monkeypatch):
        def fail(_):
            raise fault

        path.write_text("old")
        monkeypatch.setattr(os, "fsync", fail)
        with pytest.raises(raised):
            getattr(schedule, method)(path)
        assert {file.name: file.read_text() for file in path.parent.iterdir()} == {path.name: "old"}

    @posix
    def test_permissions_are_those_of_a_plain_write(self, method, schedule, path):
        plain = path.with_name("plain")
        plain.touch()
        getattr(schedule, method)(path)
        assert path.stat().st_mode == plain.stat().st_mode
        path.chmod(0o640)
        getattr(schedule, method)(path)
        assert stat.S_IMODE(path.stat().st_mode) == 0o640

    @posix
    def test_links_and_pipes_are_not_replaced(self, method, schedule, path):
        link, pipe = path.with_name("link"), path.with_name("pipe")
        link.symlink_to(path)
        getattr(schedule, method)(link)
        assert link.is_symlink()
        assert path.stat().st_size
        os.mkfifo(pipe)
        with pytest.raises(StorageError, match="special file"):
            getattr(schedule, method)(pipe)


def test_csv_keeps_names_as_text_and_numbers_in_full(path):
    plain, formulas = ["a, b", 'say "x"', "two\nlines", "Δ", "1-x"], ["=1+1", "+a", "-b", "@c", "\t =d"]
    solution = socpkit.solve(Named(*plain, *formulas), steps=3, paths=16)
    solution.to_csv(path)
    with path.open(newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    assert header == ["t_start", "t_end", *plain, *(f"'{name}" for name in formulas)]
    table = np.column_stack([solution.times[:-1], solution.times[1:], solution.control])
    assert [list(map(float, row)) for row in rows] == table.tolist()


def test_csv_refuses_a_policy(path):
    with pytest.raises(StorageError, match=r"feedback policy.*solution\.save"):
        brief("wang_liu_4", "polynomial").to_csv(path)
    assert not path.exists()
