import numpy as np
import pytest

from socpkit._bellman.search import EVEN_SCALE, UNKNOWN_SCALE, SearchPlan, minimise
from socpkit._bellman.table import Axis, ValueTable, grid_points
from socpkit._bellman.trend import Trend, TrendedTable
from socpkit._bellman.weights import InterpolationWeights


def real_axis(nodes, lower=-np.inf, upper=np.inf):
    return Axis(np.array(nodes, dtype=float), False, True, lower, upper, 1e-9)


def table_of(function, *axes):
    return ValueTable(axes, function(*grid_points(axes)).reshape(1, *(len(axis.nodes) for axis in axes)))


@pytest.mark.parametrize("seed", range(4))
def test_a_convex_quadratic_is_exact_on_uneven_nodes_and_beyond_them(seed):
    rng = np.random.default_rng(seed)
    axes = [real_axis(np.cumsum(10 ** rng.uniform(-3, 0, count))) for count in (9, 40)]

    def quadratic(x, y):
        return 3 * x**2 - x * y + y**2 + x - 7

    inside = np.array([rng.uniform(axis.nodes[0], axis.nodes[-1], 500) for axis in axes])
    beyond = np.array([axes[0].nodes[-1] + rng.random(500), inside[1]])
    for points in (inside, beyond):
        assert table_of(quadratic, *axes)(points) == pytest.approx(quadratic(*points), abs=1e-5)


def test_a_kink_on_a_node_stays_sharp():
    x = np.linspace(0, 4, 101)
    table = table_of(lambda x: np.abs(x - 1.5), real_axis(np.linspace(0, 4, 17)))
    assert table(x[None]) == pytest.approx(np.abs(x - 1.5), abs=1e-12)


def test_a_concave_value_goes_on_in_a_straight_line():
    table = table_of(lambda x: -(x**2), real_axis(range(5)))
    assert table(np.array([[6.0]])) == pytest.approx([-16 - 2 * 7])


def test_a_forbidden_node_forbids_its_cells_but_not_its_neighbours():
    table = table_of(lambda x: np.where(x == 0, np.inf, x), real_axis(range(6), 0, 5))
    assert table(np.array([[0, 0.5, 1, 1.5, 5, 5.1]])).tolist() == [np.inf, np.inf, 1, 1.5, 5, np.inf]


@pytest.mark.parametrize("members", [[0, 1, 2], [-3, 0.1, 250], [7]])
def test_a_discrete_axis_has_values_only_at_its_members(members):
    nodes = np.array(members, dtype=float)
    table = table_of(lambda x: 2 * x, Axis(nodes, True, False, nodes[0], nodes[-1], 1e-9))
    assert table(nodes[None] + 1e-12).tolist() == (2 * nodes).tolist()
    assert np.isinf(table(nodes[None] + 0.3)).all()


@pytest.mark.parametrize(("scale", "upper"), [(EVEN_SCALE, 100.0), (20.0, np.inf), (UNKNOWN_SCALE, np.inf)])
def test_the_search_finds_the_order_that_just_repays_a_fixed_cost(scale, upper):
    targets = np.linspace(0, 60, 241)

    def cost(orders, rows):
        return 400 * (orders > 0) + (orders - (targets if rows is None else targets[rows])) ** 2

    ends = (np.zeros(241), np.full(241, upper))
    with np.errstate(all="ignore"):
        values, orders = minimise(cost, *ends, SearchPlan.of(1, 1, scale), np.zeros((0, 241)))
    assert values == pytest.approx(np.minimum(targets**2, 400), abs=1e-3)
    assert not orders[targets < 20].any()


@pytest.mark.parametrize("seed", range(6))
def test_the_weights_of_policy_iteration_read_a_table_as_its_kernel_does(seed):
    rng = np.random.default_rng(seed)
    power = rng.choice([0.0, -2.0, 0.5])
    geometric = Axis(np.geomspace(0.1, 30, 12), False, True, -np.inf, np.inf, 1e-9, 0.0, 1e-3, power)
    members = Axis(np.array([0.0, 1.0, 5.0]), True, False, 0.0, 5.0, 1e-9)
    axes = (real_axis(np.cumsum(rng.uniform(0.1, 1, 7))), members, geometric)
    table = table_of(lambda x, i, y: np.sin(x + i) * np.log(y) + np.abs(x - 2) + rng.normal(0, 0.1, x.shape), *axes)
    states = np.array([rng.uniform(-1, 6, 300), rng.choice(members.nodes, 300), 10 ** rng.uniform(-1.2, 1.7, 300)])

    matrix = InterpolationWeights(table, ()).sums(states, np.zeros(300), np.ones(300), np.arange(300), 300)
    assert matrix @ table.values.ravel() == pytest.approx(table(states), rel=1e-9, abs=1e-9)
    assert matrix.sum(axis=1) == pytest.approx(1)


def test_a_trend_continues_a_quadratic_and_a_power_to_any_distance():
    wealth = Axis(np.geomspace(0.1, 10, 9), False, True, -np.inf, np.inf, 1e-9, 0.0, 1e-30, -2.0)
    axes = (real_axis(np.linspace(-1, 2, 7)), real_axis(np.linspace(5, 6, 5)), wealth)

    def function(x, y, z):
        return 3 * x**2 - x * y + y**2 + (4 + x) / z**2

    table = table_of(function, *axes)
    trend = Trend(axes, (0, 1, 2))
    continued = TrendedTable(axes, table.values, trend, trend.fitted(table, np.ones(table.values.size, dtype=bool)))
    points = np.array([[-50, 0.5, 3, 0], [0, 5.5, 100, 5.2], [1, 1e-3, 1e3, 2]])
    assert continued(points) == pytest.approx(function(*points), rel=1e-6)
