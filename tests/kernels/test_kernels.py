import os
import subprocess
import sys

import numba
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from diffmesh.kernels.simd import LANES, half_power, load, pointer, store
from diffmesh.kernels.sliced import padded, slice_matrix, stack


@numba.njit
def half_powers(x):
    for i in range(0, len(x), LANES):
        store(pointer(x), i, half_power(load(pointer(x), i)))
    return x


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_exponential_is_right_to_working_precision(dtype):
    x = np.linspace(0, 59.9, 100 * LANES, dtype=dtype)
    np.testing.assert_allclose(half_powers(x.copy()), 2.0**-x, rtol=4 * np.finfo(dtype).eps)
    assert not half_powers(np.full(LANES, np.inf, dtype)).any()


@given(rows=st.integers(1, 70), columns=st.integers(1, 70), density=st.floats(0, 0.3))
def test_slices_hold_the_matrix_and_stay_within_its_columns(rows, columns, density):
    matrix = scipy.sparse.random(rows, columns, density, random_state=0) + scipy.sparse.eye(
        rows, columns
    )
    sliced = stack([slice_matrix(scipy.sparse.csr_array(matrix), 0)], np.float64)
    dense, lanes = np.zeros((padded(rows), padded(columns))), np.arange(LANES)
    for k, (begin, end) in enumerate(zip(sliced.spans, sliced.spans[1:], strict=False)):
        for start, place in sliced.starts[begin[0] : end[0]]:
            assert start >= 0
            dense[k * LANES + lanes, start + lanes] += sliced.bands[place // LANES]
        for slot in range(begin[1], end[1]):
            dense[k * LANES + lanes, sliced.columns[slot]] += sliced.scattered[slot]
    np.testing.assert_array_equal(dense[:rows, :columns], matrix.toarray())


def test_kernels_compile_where_no_cache_can_be_written():
    program = (
        "import diffmesh as dm\n"
        "from diffmesh.networks.hierarchy import _aggregate\n"
        "from diffmesh.kernels.runtime import entry\n"
        "print(entry(lambda x: x + 1)(1), _aggregate.stats.cache_path)\n"
    )
    # This locator serves IPython only, so numba finds nowhere to write, as in a read-only install.
    env = {**os.environ, "NUMBA_CACHE_LOCATOR_CLASSES": "IPythonCacheLocator"}
    output = subprocess.check_output([sys.executable, "-c", program], env=env, text=True)
    assert output.split()[0] == "2"
