"""NumPy's values of a trace."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfr._src.calling.in_numpy import in_numpy


@pytest.mark.parametrize(
    ("function", "x"),
    [
        (lambda x: (x > 0) * jnp.sqrt(x), np.array([-1.0, 1.0])),
        (lambda x: (1e20 * x).astype(np.int32), np.array([-1.0, 1.0])),
        (lambda x: jnp.dot(x, x, preferred_element_type=np.int32), np.array([100, 100], np.int8)),
    ],
)
def test_numpy_stands_in_for_jax_only_where_they_agree(function, x):
    with pytest.raises(NotImplementedError), np.errstate(all="ignore"):
        in_numpy(jax.make_jaxpr(function)(x).jaxpr, [x])
