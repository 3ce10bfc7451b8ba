"""Our normals are NumPy's, so a seed means what it always has."""

import numpy as np
import pytest

from socpkit._kernels import normals


@pytest.mark.parametrize("compiled", [True, False])
def test_normals_are_numpys_to_the_last_bit_and_leave_the_generator_where_it_would(compiled, monkeypatch):
    monkeypatch.setattr(normals, "_DRAWS_BEFORE_COMPILING", 0 if compiled else np.inf)
    assert normals.compiled_fill() is not None
    ours, theirs = np.random.default_rng(1), np.random.default_rng(1)
    for *rows, paths in [(1,), (10, 3, 40_001), (0, 4), (5, 1), (7, 2), (6,)]:
        np.testing.assert_array_equal(normals.normals(ours, (*rows, paths)), theirs.standard_normal((*rows, paths)))
        half, odd = (theirs.standard_normal((*rows, count)) for count in divmod(paths, 2))
        expected = 0.3 * np.concatenate([half, -half, odd], axis=-1)
        np.testing.assert_array_equal(normals.normals(ours, (*rows, paths), 0.3, paired=True), expected)


def test_they_are_not_used_where_they_differ_from_numpys(monkeypatch):
    monkeypatch.setattr(normals, "_TAIL_START", 3.5)
    assert normals.compiled_fill.__wrapped__() is None
