"""The noise that samples keep and hand on. A sample that has kept nothing is the reference."""

import collections
import weakref

import numpy as np
import pytest
from oracles import problem, task_of

import socpkit
from socpkit._controls.rules import Schedule
from socpkit._engines.noise import cache
from socpkit._engines.noise.source import NoiseSource
from socpkit._engines.sampled.batches import totals_of_schedules

PATHS = 20_000  # three blocks


@pytest.fixture
def draws(monkeypatch):
    """Count how often each block of each large sample is drawn."""
    counts = collections.Counter()
    draw = NoiseSource.draw

    def counted(source, block):
        if source.paths == PATHS:
            counts[source.seed, source.steps, block] += 1
        return draw(source, block)

    monkeypatch.setattr(NoiseSource, "draw", counted)
    return counts


def pump():
    """Zero is on a bound, so a solve rebuilds its sample around a first guess of its own."""
    return problem(
        initial_state=1.0,
        control_lower=0.0,
        drift=lambda t, y, u: u - y,
        diffusion=lambda t, y, u: 0.3 * y,
        running_cost=lambda t, y, u: u**2 + (y - 2) ** 2,
    )


def sample_of(**options):
    return task_of(pump(), **{"steps": 4, "paths": PATHS} | options)._sample


def ones(sample):
    return Schedule(sample.clock, np.ones((sample.clock.steps, 1)))


def test_a_solve_draws_its_noise_once(draws):
    assert socpkit.solve(pump(), steps=10, paths=PATHS).converged
    assert list(draws.values()) == [1, 1, 1]


@pytest.mark.parametrize("change", [{"seed": 1}, {"paths": PATHS - 2}, {"source": "plain"}, {"clock": 2}])
def test_a_successor_with_other_noise_gets_none_and_the_old_is_freed(change):
    old = sample_of()
    if "clock" in change:
        change = {"clock": old.clock.split(2)}
    before = old.means(ones(old))
    block = weakref.ref(old.noise_block(1))

    successor, untouched = (old.rebuilt(ones(old), **change) for _ in range(2))
    old.hand_noise_to(successor)
    assert block() is None
    assert (successor.means(ones(successor)) == untouched.means(ones(untouched))).all()
    assert (old.means(ones(old)) == before).all()


def test_large_noise_of_fresh_paths_is_kept_from_its_second_use(draws, monkeypatch):
    monkeypatch.setattr(cache, "TUNING", cache.TUNING._replace(most_floats_at_first_use=PATHS))
    fresh = sample_of(paths=100).fresh(PATHS, key=0)
    means = [fresh.means(ones(fresh)) for _ in range(4)]
    assert [count for _, count in sorted(draws.items())] == [1, 2, 2]
    assert (np.array(means) == means[0]).all()


def test_noise_beyond_the_limit_is_drawn_in_every_pass(draws, monkeypatch):
    monkeypatch.setattr(cache, "TUNING", cache.NoiseCacheTuning(most_floats=PATHS, most_floats_at_first_use=PATHS))
    sample = sample_of()
    draws.clear()
    for _ in range(3):
        sample.means(ones(sample))
    assert [count for (*_, block), count in draws.items() if block > 0] == [3, 3]


@pytest.mark.parametrize("steps", [4, 5000])
def test_trials_give_what_each_schedule_does_alone_whether_or_not_they_copy_the_noise(steps):
    sample = sample_of(steps=steps, paths=32)
    schedules = np.random.default_rng(steps).uniform(0, 2, (3, steps, 1))
    expected = np.stack([sample.totals(Schedule(sample.clock, values)) for values in schedules], axis=1)
    assert totals_of_schedules(sample, schedules) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("steps", [4, 100])  # one group of samples, or two
def test_tasks_drawn_in_turn_are_those_of_fresh_and_are_drawn_once(steps, draws):
    task = task_of(pump(), steps=steps, paths=100)
    control = np.ones((steps, 1))
    arguments = [(PATHS, key) for key in range(5)]
    found = [(each.values(control), each.values(2 * control))[0] for each in task.fresh_in_turn(arguments)]
    assert set(draws.values()) == {1}
    assert np.array_equal(found, [task.fresh(*pair).values(control) for pair in arguments])
