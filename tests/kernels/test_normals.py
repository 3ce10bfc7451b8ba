"""Our normals are NumPy's, so a seed means what it always has."""

import numpy as np

from socpkit._kernels import normals


def test_compiled_normals_are_numpys_to_the_last_bit_and_leave_the_generator_where_it_would():
    for seed in range(1, 4):
        ours, theirs = np.random.default_rng(seed), np.random.default_rng(seed)
        for shape in [(1,), (10, 3, 40_001), (7,)]:
            np.testing.assert_array_equal(normals.compiled_draw()(ours, shape), theirs.standard_normal(shape))


def test_they_are_not_used_where_they_differ_from_numpys(monkeypatch):
    monkeypatch.setattr(normals, "_TAIL", 3.5)
    assert normals.compiled_draw.__wrapped__() is None
