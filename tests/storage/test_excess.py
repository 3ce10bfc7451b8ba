"""A small file cannot ask for much time or memory, and a large solution that is honest still opens."""

import contextlib
import copy
import json
import math
import tracemalloc
import zipfile
from pathlib import Path

import attrs
import numpy as np
import pytest

import socpkit
from socpkit import StorageError
from socpkit._controls.clock import Clock
from socpkit._controls.rules import Feedback, Schedule
from socpkit._results.limited_policy import LimitedFeedback
from socpkit._results.solution import Fan, Iteration
from socpkit._storage import limits
from socpkit.regressors import combine

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format_1"
LITTLE_MEMORY = 2**25


class Edited:
    """A saved file's records, with each array in its own record, so that any of them can be changed."""

    def __init__(self, name):
        with np.load(FIXTURES / f"{name}.npz") as file:
            pools = dict(file)
        self.header = json.loads(pools.pop("socpkit").item())
        self.records = self.header["records"]
        for record in self.records:
            if record["tag"] == "array":
                flat = pools[record["pool"]][record["start"] :][: math.prod(record["shape"])]
                record["values"] = flat.reshape(record["shape"], order=record["order"]).copy()
        self._link()

    def _link(self):
        """Let references hold their records, and not their places."""

        def linked(value):
            if isinstance(value, list):
                return [linked(item) for item in value]
            return self.records[value["record"]] if isinstance(value, dict) and "record" in value else value

        for record in self.records:
            if "fields" in record:
                record["fields"] = {name: linked(value) for name, value in record["fields"].items()}
        self.root = self.records[-1]

    def fields(self, tag):
        return next(record for record in self.records if record["tag"] == tag)["fields"]

    def write(self, path, unused=(), padding=0):
        records, places, pools = [], {}, {}

        def packed(value):
            if isinstance(value, list):
                return [packed(item) for item in value]
            if not (isinstance(value, dict) and "tag" in value):
                return value
            if id(value) not in places:
                records.append(array_record(value["values"]) if "values" in value else object_record(value))
                places[id(value)] = len(records) - 1
            return {"record": places[id(value)]}

        def object_record(record):
            return {"tag": record["tag"], "fields": {name: packed(each) for name, each in record["fields"].items()}}

        def array_record(values):
            pieces = pools.setdefault(values.dtype.name, [])
            start = sum(map(len, pieces))
            pieces.append(values.ravel())
            return {"tag": "array", "pool": values.dtype.name, "start": start, "shape": values.shape, "order": "C"}

        packed([*unused, self.root])
        text = json.dumps(self.header | {"records": records}).encode() + b" " * padding
        np.savez_compressed(path, socpkit=np.array(text), **{name: np.concatenate(pools[name]) for name in pools})
        return path


def array(values):
    return {"tag": "array", "values": np.asarray(values)}


def mean_of(*functions):
    weights = [array(1 / len(functions))] * len(functions)
    return {"tag": "sum", "fields": {"functions": list(functions), "weights": weights, "constant": array(0.0)}}


@contextlib.contextmanager
def little_memory():
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < LITTLE_MEMORY
    finally:
        tracemalloc.stop()


def assert_refused(path, message):
    with little_memory(), pytest.raises(StorageError, match=message):
        socpkit.load(path)


def use(solution):
    str(solution)
    states = np.ones((10, len(solution.state_names)))
    for t in solution.times[:3]:
        if solution._value_policy is not None:  # Its controls take the problem.
            with contextlib.suppress(socpkit.OptionError):  # An edited time may be no stage.
                assert solution.value(t, states).shape == (10,)
                assert solution.marginal_value(t, states).shape == states.shape
            continue
        policy = solution._rule.unclipped if isinstance(solution._rule, LimitedFeedback) else solution.policy
        assert policy(t, states).shape == (10, len(solution.control_names))
        if solution._adjoint:
            solution.adjoint(t, states)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "edited.npz"


def test_functions_that_each_name_the_last_twice_are_refused(path):
    file = Edited("policy_polynomial")
    functions = file.fields("feedback")["functions"]
    for _ in range(40):
        functions[0] = mean_of(functions[0], functions[0])
    assert_refused(file.write(path), "too many operations")


def test_deep_nesting_is_refused(path, monkeypatch):
    file = Edited("policy_polynomial")
    functions = file.fields("feedback")["functions"]
    for _ in range(100):
        functions[0] = mean_of(functions[0])
    socpkit.load(file.write(path))
    monkeypatch.setattr("sys.getrecursionlimit", lambda: 200)
    assert_refused(path, "nested")


def test_knots_that_lie_close_together_are_refused(path):
    file = Edited("policy_grid")
    knots = file.fields("spline")["knots"][0]["values"]
    knots[5] = knots[4] + (knots[-1] - knots[0]) / 1e7
    assert_refused(file.write(path), "Spline are out of range")


def test_a_huge_degree_is_refused(path):
    file = Edited("policy_polynomial")
    file.fields("basis")["powers"]["values"].flat[0] = 10**8
    assert_refused(file.write(path), "Basis are out of range")


def test_very_many_cells_that_are_all_alike_are_refused(path):
    file = Edited("policy_voronoi")
    partition = file.fields("cell_means")["partition"]
    for record in file.records:
        if record["tag"] == "cell_means" and record["fields"]["partition"] is partition:
            record["fields"]["means"] = array(np.zeros((10**5, record["fields"]["means"]["values"].shape[1])))
    partition["fields"]["centres"] = array(np.zeros((10**5, partition["fields"]["centres"]["values"].shape[1])))
    assert_refused(file.write(path), "too many centres")


def test_a_lattice_that_repeats_a_cell_is_refused(path):
    file = Edited("policy_hypercube")
    file.fields("lattice")["occupied"]["values"][:] = 0
    assert_refused(file.write(path), "Lattice are out of range")


def test_a_padded_header_is_refused(path):
    assert_refused(Edited("schedule").write(path, padding=2**25), "bytes in its header")


def test_a_header_of_very_many_items_is_refused(path):
    file = Edited("schedule")
    file.header["extra"] = [[]] * 10**6
    assert_refused(file.write(path), "items in its header")


def test_an_array_that_nothing_uses_is_refused_unread(path):
    assert_refused(Edited("schedule").write(path, unused=[array(np.zeros(5 * 10**6))]), "nothing uses")


def test_an_array_that_is_too_large_for_its_place_is_refused_unread(path):
    file = Edited("schedule")
    file.fields("iteration")["constraint"] = array(np.zeros(5 * 10**6))
    assert_refused(file.write(path), "sizes in its history")


def test_a_history_that_repeats_one_entry_is_refused(path):
    file = Edited("schedule")
    file.root["fields"]["history"] *= 2
    assert_refused(file.write(path), "share their arrays")


def test_steps_that_no_array_vouches_for_are_refused(path):
    file = Edited("schedule")
    file.fields("clock")["steps"] = 10**9
    file.fields("schedule")["values"] = array(np.zeros((10**9, 0)))
    file.root["fields"]["controls"]["fields"].update(names=[], lower=array([]), upper=array([]))
    del file.root["fields"]["fan"]
    assert_refused(file.write(path), "lacks states, controls or steps")


@pytest.mark.parametrize("method", [zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_a_stronger_compression_is_refused(path, method):
    with zipfile.ZipFile(FIXTURES / "schedule.npz") as old, zipfile.ZipFile(path, "w", method) as new:
        for name in old.namelist():
            new.writestr(name, old.read(name))
    assert_refused(path, "compressed by a method")


def test_one_long_name_does_not_widen_every_row(path):
    solution = socpkit.load(FIXTURES / "schedule.npz")
    zeros = np.zeros(1000)
    bounds = attrs.evolve(solution._constraints, names=("x" * 10**5, *"y" * 999), lower=zeros, upper=zeros)
    attrs.evolve(solution, constraints=bounds, constraint=zeros, multiplier=zeros, history=()).save(path)
    assert len(str(socpkit.load(path))) < 10**6


def idle(steps):
    solution = socpkit.load(FIXTURES / "schedule.npz")
    n, m = len(solution.state_names), len(solution.control_names)
    rule = Schedule(Clock(1.0, steps), np.zeros((steps, m)))
    return attrs.evolve(solution, rule=rule, fan=Fan(np.ones((steps + 1, n, 5)), np.zeros((steps, m, 5))))


def test_a_long_schedule_that_never_moves_opens(path):
    idle(200_000).save(path)
    assert path.stat().st_size < 10**5
    assert socpkit.load(path).steps == 200_000


def test_a_long_history_that_never_moves_opens(path):
    solution = idle(2)
    history = tuple(Iteration(at, 1.0, solution.constraint, solution.multiplier, 0.0) for at in range(3000))
    attrs.evolve(solution, history=history).save(path)
    assert socpkit.load(path).iterations == 3000


def test_very_many_occupied_cells_whose_means_are_zero_open(path):
    solution = socpkit.load(FIXTURES / "policy_hypercube.npz")
    states = np.random.default_rng(0).normal(size=(20_000, len(solution.state_names)))
    step = socpkit.regressors.Hypercube(10**5).prepare(states, 0 * states, 1.0)
    functions = (step.approximate(np.zeros((len(states), 1))),) * solution.steps
    attrs.evolve(solution, rule=attrs.evolve(solution._rule, functions=functions)).save(path)
    assert not socpkit.load(path).policy(0.0, states).any()


def test_a_policy_whose_steps_build_on_one_another_opens(path):
    solution = socpkit.load(FIXTURES / "policy_polynomial.npz")
    functions = [first := solution._rule.functions[-1]]
    for _ in range(99):
        functions.append(combine((functions[-1], 0.5), (first, 0.5)))
    rule = Feedback(Clock(1.0, 100), tuple(functions), solution._rule.bounds)
    attrs.evolve(solution, rule=rule, fan=None, adjoint=None).save(path)
    states = np.ones(len(solution.state_names))
    assert socpkit.load(path).policy(1.0, states) == pytest.approx(solution.policy(solution.times[-1], states))


def test_what_compresses_beyond_the_limits_is_saved_uncompressed(path, monkeypatch):
    idle(10_000).save(path)
    monkeypatch.setattr(limits, "POOL_BYTES", attrs.evolve(limits.POOL_BYTES, floor=0))
    assert_refused(path, "bytes in its arrays")
    idle(10_000).save(path)
    assert socpkit.load(path).steps == 10_000


SCALARS = [0, -1, 1, 2, 40, 10**4, 10**9, 10**400, 0.5, 1e300, True, None, "", "x", [], [[]], {"float": "nan"}]


def edit_at_random(file, rng):
    """Change one field: its numbers, its shape or its type, or let it name another record or itself many times."""

    def pick(options):
        return options[rng.integers(len(options))]

    at = pick([at for at, record in enumerate(file.records) if "fields" in record])
    fields = file.records[at]["fields"]
    holder, key = fields, pick(sorted(fields))
    if isinstance(fields[key], list) and fields[key] and rng.random() < 0.7:
        holder, key = fields[key], rng.integers(len(fields[key]))
    old, kind = holder[key], rng.integers(4)
    is_record = isinstance(old, dict) and "tag" in old
    if kind == 0:
        holder[key] = pick(file.records[:at] or [None])
    elif is_record and "values" in old:
        holder[key] = array(edited_array(old["values"].copy(), pick, kind))
    elif is_record:
        for _ in range(pick([1, 5, 30])):
            holder[key] = mean_of(holder[key], holder[key])
    else:
        holder[key] = old * pick([2, 1000]) if isinstance(old, list) else copy.deepcopy(pick(SCALARS))


def edited_array(values, pick, kind):
    if kind == 1 and values.size:
        entry = pick([0, -1, 3, 10**3, 10**9, *[1e-300, 1e300, np.nan, np.inf] * (values.dtype == float)])
        values.flat[pick(range(values.size))] = entry
        return values
    if kind == 2:
        return np.nan_to_num(values).clip(-9, 9).astype(pick([bool, np.int8, np.int64, np.float16, np.longdouble]))
    shape = [*values.shape, *[1] * pick([0, 0, 1])] or [1]
    shape[pick(range(len(shape)))] = pick([0, 1, 2, 5000])
    return np.zeros(shape, values.dtype)


@pytest.mark.parametrize("edits", [12, pytest.param(60, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", sorted(file.stem for file in FIXTURES.glob("*.npz")))
def test_a_file_edited_at_random_is_refused_or_can_be_used_in_little_memory(name, edits, path):
    rng = np.random.default_rng([edits, *name.encode()])
    for _ in range(edits):
        edit_at_random(file := Edited(name), rng)
        file.write(path)
        with little_memory(), contextlib.suppress(StorageError), np.errstate(all="ignore"):
            use(socpkit.load(path))
