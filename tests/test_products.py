import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyomo_ctg.programs.products import times


@settings(max_examples=20)
@given(st.lists(st.sampled_from([0.0, 0.01, 1.0]), min_size=3, max_size=3), st.integers(0, 10**6))
def test_the_product_is_numpys_whatever_is_sparse(shares, seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(140, 220, 4)
    shapes = zip(sizes[1:], sizes)
    a, b, c = (rng.normal(size=s) * (rng.random(s) < own) for s, own in zip(shapes, shares))
    found = times(a.T, b.T, c.T)
    assert type(found) is np.ndarray
    assert np.abs(found - a.T @ b.T @ c.T).max() == pytest.approx(0, abs=1e-10)
