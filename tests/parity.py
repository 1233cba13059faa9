"""A solve outside `jit` must give what it gives inside."""

import jax
import numpy as np


def assert_same(inside, outside, status):
    assert inside.status_name == outside.status_name == status
    assert jax.tree.map(jax.typeof, inside) == jax.tree.map(jax.typeof, outside)
    if status == "success":
        assert inside.steps == outside.steps
        for own, other in zip(*map(jax.tree.leaves, (inside.x, outside.x)), strict=True):
            np.testing.assert_allclose(own, other, atol=1e-6 * np.abs(own).max())
