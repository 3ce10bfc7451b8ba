import dataclasses
import functools
import pathlib

import attrs
import numpy as np
import pytest
from oracles import Steered

import socpkit
from socpkit.solvers import QuasiNewton

SMALL = {"steps": 4, "paths": 40}


class Brake(Steered):
    """With weight w and bound b below 1, the cost is w (1 - b)² / 2 and the multiplier w (1 - b)."""

    __slots__ = ()
    constraint_upper = 0.0
    control_lower = -2.0

    def running_cost(self, t, y, u):
        return self.weight * u**2 / 2

    def terminal_constraint(self, y):
        return y


class Plain(Brake):
    weight = 1.0


@attrs.frozen
class Attrs(Brake):
    weight: float = 1.0


@dataclasses.dataclass(frozen=True, slots=True)
class Data(Brake):
    weight: float = 1.0


class Property(Brake):
    @property
    def weight(self):
        return 1.0


class Derived(Brake):
    def __init__(self, size=1.0):
        self.size, self.weight = size, size


class Cached(Brake):
    size = 1.0

    @functools.cached_property
    def weight(self):
        return self.size


def test_the_trade_off_curve_of_a_bound():
    sweep = socpkit.sweep(Plain, "constraint_upper", np.array([0.5, -3, -0.5, 2]), **SMALL)
    assert sweep.values == (0.5, -3, -0.5, 2)
    assert sweep.statuses == ("converged", "infeasible", "converged", "converged")
    assert list(sweep.converged) == [True, False, True, True]
    np.testing.assert_allclose(sweep.costs, [0.125, np.nan, 1.125, 0], atol=1e-6)
    np.testing.assert_allclose(sweep.multipliers[:, 0], [0.5, np.nan, 1.5, 0], atol=1e-5)
    np.testing.assert_allclose(sweep.constraints[:, 0], [0.5, np.nan, -0.5, 1], atol=1e-5)
    assert sweep.solutions[1] is None
    assert "At -3: The constraints cannot be met" in str(sweep)


@pytest.mark.parametrize(
    ("cls", "field"),
    [*((cls, "weight") for cls in (Plain, Attrs, Data, Property)), (Derived, "size"), (Cached, "size")],
)
def test_any_kind_of_field_is_swept_and_the_problem_is_left_alone(cls, field):
    problem = cls()
    assert problem.weight == 1
    assert socpkit.sweep(problem, field, [2, 4], **SMALL).costs == pytest.approx([1, 2])
    assert socpkit.sweep(problem, "constraint_upper", [-1], **SMALL).costs == pytest.approx([2])
    assert (type(problem), problem.weight, problem.constraint_upper) == (cls, 1, 0)


def test_what_was_assigned_after_construction_is_kept():
    problem = Derived()
    problem.constraint_upper = -0.5
    assert socpkit.sweep(problem, "size", [2], **SMALL).costs == pytest.approx([2.25])


def test_the_others_start_from_the_middle_value():
    starts = []

    class Watched(QuasiNewton):
        def run(self, task):
            starts.append(task.initial.mean())
            return super().run(task)

    socpkit.sweep(Plain, "constraint_upper", [0, 0.25, 0.5], Watched(), **SMALL)
    assert starts[0] == 0
    assert starts[-2:] == pytest.approx([-0.75, -0.75])


def test_an_infeasible_middle_does_not_spoil_the_rest():
    sweep = socpkit.sweep(Plain, "constraint_upper", [0, -5, 0.5], **SMALL)
    np.testing.assert_allclose(sweep.costs, [0.5, np.nan, 0.125], atol=1e-6)


def test_a_field_that_changes_the_dimension():
    sweep = socpkit.sweep("wang_liu_1", "dim", [1, 2], steps=10, paths=40)
    np.testing.assert_allclose(sweep.multipliers, [[0.3, np.nan], [0.3, 0.15]], rtol=0.01)


def test_a_sweep_of_policies():
    targets = np.array([1.1, 1.3])
    sweep = socpkit.sweep("mean_variance", "target", targets, steps=8, paths=500)
    assert sweep.multipliers[:, 0] == pytest.approx(-2 * (targets - np.exp(0.06)) / np.expm1(0.16), rel=0.05)


def test_a_solve_that_does_not_converge_is_named():
    with pytest.warns(socpkit.ConvergenceWarning, match="with delta = 1 did not converge"):
        sweep = socpkit.sweep("wang_liu_3", "delta", [1], QuasiNewton(max_iterations=1), **SMALL)
    assert sweep.statuses == ("max_iterations",)


def test_a_constructor_that_forgets_its_argument_is_refused():
    class Forgetful(Brake):
        def __init__(self, size, scale):
            self.weight = size * scale

    with pytest.raises(socpkit.OptionError, match="does not keep its constructor's arguments"):
        socpkit.sweep(Forgetful(1, 1), "size", [2])


@pytest.mark.parametrize(
    ("field", "values", "message"),
    [
        ("constraint_uper", [1], "Did you mean 'constraint_upper'"),
        ("drift", [1], "has no field 'drift'"),
        ("weight", [], "at least one value"),
        ("weight", 2.0, "at least one value"),
        ("weight", ["2"], "cannot be the text"),
        ([1, 2], "weight", "field must be a name"),
    ],
)
def test_wrong_arguments(field, values, message):
    with pytest.raises(socpkit.OptionError, match=message):
        socpkit.sweep(Plain, field, values)


# What a class works out from a field


class ReadInConstructor(Brake):
    size = 1.0

    def __init__(self):
        self.weight = self.size**2


class SetInConstructor(Brake):
    def __init__(self):
        self.size, self.factor = 1.0, 1.0
        self._prepare()

    def _prepare(self):
        self.weight = self.factor * self.size**2


@dataclasses.dataclass(frozen=True)
class ReadAfterConstruction(Brake):
    power: int = 2
    size = 1.0

    def __post_init__(self):
        object.__setattr__(self, "weight", self.size**self.power)


@attrs.frozen
class ReadByDefault(Brake):
    size = 1.0
    weight: float = attrs.field(init=False, default=attrs.Factory(lambda self: self.size**2, takes_self=True))


@dataclasses.dataclass
class DerivedUnlessGiven(Brake):
    size: float = 1.0
    weight: float | None = None

    def __post_init__(self):
        self.weight = self.size**2 if self.weight is None else self.weight


def test_an_optional_field_that_was_given_stays():
    assert socpkit.sweep(DerivedUnlessGiven(weight=3.0), "size", [2], **SMALL).costs == pytest.approx([1.5])


@pytest.mark.parametrize("built", [False, True], ids=["class", "instance"])
@pytest.mark.parametrize(
    "cls", [ReadInConstructor, SetInConstructor, ReadAfterConstruction, ReadByDefault, DerivedUnlessGiven]
)
def test_what_the_constructor_derives_follows_the_field(cls, built):
    problem = cls() if built else cls
    assert socpkit.sweep(problem, "size", [2, 3], **SMALL).costs == pytest.approx([2, 4.5])
    assert cls().weight == 1


def test_a_constructor_that_reads_the_field_and_cannot_run_again_is_refused():
    class Forgetful(Brake):
        size = 1.0

        def __init__(self, scale):
            self.weight = self.size * scale

    with pytest.raises(socpkit.OptionError, match="constructor uses 'size'"):
        socpkit.sweep(Forgetful(1), "size", [2])
    assert socpkit.sweep(Forgetful(2), "constraint_upper", [-1], **SMALL).costs == pytest.approx([4])


def test_a_field_that_the_body_of_the_class_has_used_is_refused():
    class Frozen(Brake):
        size = 1.0
        weight = size**2

    with pytest.raises(socpkit.OptionError, match=r"'weight' from 'size'.*@property"):
        socpkit.sweep(Frozen, "size", [2])
    assert socpkit.sweep(Frozen, "weight", [2], **SMALL).costs == pytest.approx([1])


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        (np.ones(2), [3, 1], np.array([3.0, 1.0])),
        (np.ones(2, int), (0.5, 1), np.array([0.5, 1.0])),
        (np.ones(2), 3, np.array([3.0, 3.0])),
        (np.eye(2), [[1, 2], [3, 4]], np.array([[1.0, 2.0], [3.0, 4.0]])),
        (1.0, [3, 1], np.array([3.0, 1.0])),
        ((1, 2), [3, 1], (3, 1)),
        (1.0, 2, 2.0),
        (1, 2.0, 2),
        (1, 2.5, 2.5),
        (pathlib.Path("a"), "b", pathlib.Path("b")),
        (socpkit.Status.RUNNING, "stopped", socpkit.Status.STOPPED),
    ],
    ids=repr,
)
def test_a_value_takes_the_type_of_its_field(old, new, expected):
    seen = []

    class Holder(Plain):
        field = old

        def drift(self, t, y, u):
            seen.append(self.field)
            return u

    socpkit.sweep(Holder, "field", [new], **SMALL)
    assert repr(seen[0]) == repr(expected)


@pytest.mark.parametrize("new", ["text", [1, [2, 3]], ["a", "b"]], ids=repr)
def test_what_is_no_array_of_numbers_is_refused_for_one(new):
    with pytest.raises(socpkit.OptionError, match=r"field .*cannot be"):
        socpkit.sweep(type("Holder", (Plain,), {"field": np.ones(2)}), "field", [new])
