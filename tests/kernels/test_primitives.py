"""Each primitive's machine code gives NumPy's values, and its slopes are those of differences."""

import itertools

import numpy as np
import pytest

from socpkit._kernels import kernel
from socpkit._kernels.graph import Graph
from socpkit._kernels.kernel import Kernel
from socpkit._kernels.primitives import PRIMITIVES
from socpkit._kernels.reverse import vector_jacobian_product

UFUNCS = [name for name, primitive in PRIMITIVES.items() if isinstance(primitive.compute, np.ufunc)]
SPECIAL = [0.0, 1.0, -1.0, 0.5, 2.0, -3.0, 5e-324, 1e-310, 1e-17, 709.7, 710.0, -745.0, -746.0, 1.7e308, np.inf, np.nan]
NO_TABLE = np.zeros(0)

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def value_and_slopes(name):
    graph = Graph()
    x = graph.inputs(PRIMITIVES[name].compute.nin)
    value = x[0].apply(name, *x[1:])
    return graph.function([value, *vector_jacobian_product(graph, [(value, 1.0)], x)])


@pytest.mark.parametrize("name", UFUNCS)
def test_values_are_numpys_from_the_least_float_to_the_greatest(name):
    compute, rng = PRIMITIVES[name].compute, np.random.default_rng(0)
    shape, special = (compute.nin, 2000), [*SPECIAL, -1e-17, -1.7e308, -np.inf]
    wide = rng.choice([-1, 1], shape) * 10.0 ** (rng.uniform(-300, 300, shape) * rng.choice([1, 0.01], shape))
    x = np.hstack([wide, 3 * rng.normal(size=shape), np.transpose([*itertools.product(special, repeat=compute.nin)])])
    if name.startswith("gamma"):  # SciPy and C disagree on the poles, and on the largest arguments
        x = x[:, (x[0] > -150) & (x[0] < 170) & (x[0] != np.floor(x[0])) & (np.abs(x[0]) > 1e-300)]
    ours = Kernel(value_and_slopes(name)).map(NO_TABLE, x)[0]
    loose = name.startswith(("gamma", "erf"))  # theirs is the C library's, and right to about this much
    np.testing.assert_allclose(ours, compute(*x), rtol=1e-12 if loose else 1e-15, atol=1e-14 if loose else 1e-305)


@pytest.mark.parametrize("name", [name for name in UFUNCS if PRIMITIVES[name].slopes])
def test_slopes_are_those_of_differences(name):
    compute, width = PRIMITIVES[name].compute, 1e-6
    x = np.random.default_rng(1).uniform(-3, 3, (compute.nin, 400))
    value, *slopes = Kernel(value_and_slopes(name)).map(NO_TABLE, x)
    for slope, move in zip(slopes, width * np.eye(compute.nin)[..., None], strict=True):
        ahead, behind = (compute(*(x + move)) - value) / width, (value - compute(*(x - move))) / width
        smooth = np.isclose(ahead, behind, rtol=1e-3, atol=1e-4)
        assert smooth.sum() > 100
        assert slope[smooth] == pytest.approx((ahead + behind)[smooth] / 2, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("name", [name for name in UFUNCS if PRIMITIVES[name].slopes])
def test_a_finite_value_has_a_finite_slope_even_at_the_edge_of_its_domain(name):
    x = np.transpose([*itertools.product([-1.0, 0.0, 0.5, 1.0, 2.0], repeat=PRIMITIVES[name].compute.nin)])
    found = Kernel(value_and_slopes(name)).map(NO_TABLE, x)
    assert np.isfinite(found[1:, np.isfinite(found[0])]).all()


def test_optimising_changes_no_bit(monkeypatch):
    graph = Graph()
    x = graph.inputs(2)
    values = [x[0].apply(name, *x[1 : PRIMITIVES[name].compute.nin]) * x[1] + x[0] for name in UFUNCS]
    function = graph.function([*values, *vector_jacobian_product(graph, [(value, x[1]) for value in values[:20]], x)])
    rows, quick = np.random.default_rng(2).uniform(0, 2, (2, 1001)), Kernel(function)
    monkeypatch.setattr(kernel, "TUNING", kernel.KernelTuning(rows_before_optimising=0))
    optimised = Kernel(function)
    np.testing.assert_array_equal(optimised.map(NO_TABLE, rows), quick.map(NO_TABLE, rows))
    assert (list(quick._codes), list(optimised._codes)) == ([False], [True])
