import itertools

import numpy as np
import pytest

import jaxreg
from tests.helpers import close


def test_the_blocks_make_up_the_whole_matrices():
    x0, x1 = np.random.default_rng(0).normal(size=(2, 2, 6)).round(1)
    whole = jaxreg.potthoff_matrix(x0, x1)
    parts = [np.s_[:50], np.s_[50:-7], np.s_[-7:999]]
    for rows, columns in itertools.product(parts, parts[:2]):
        block = jaxreg.potthoff_matrix(x0, x1, block=(rows, columns))
        close(block.rho1, whole.rho1[:, rows, columns], gaps=True)
        close(block.rho2, whole.rho2[:, rows, columns], gaps=True)
        np.testing.assert_array_equal(block.quadruples, whole.quadruples[:, rows])


def test_a_block_past_two_to_the_32(precision):
    """Group 1 lies within every pair of group 0 that spans it, so quadruples are easy to number."""
    x0, x1 = np.r_[-600:0, 1000:1600], np.arange(200)
    each, number = 200 * 199 // 2, 2**32 + 12_345
    block = jaxreg.potthoff_matrix(x0, x1, block=np.s_[number : number + 2, number : number + 2])
    assert block.n_quadruples == 600 * 600 * each
    (i, big_i), (big_j, j) = divmod(number // each, 600), np.tril_indices(200, -1)
    assert block.quadruples[0].tolist() == [i, 600 + big_i, j[number % each], big_j[number % each]]
    close(np.diagonal(block.rho1), 1, 1e-6)


def test_bad_blocks_and_matrices_too_large_are_refused_with_the_mend():
    for block in (np.s_[:3], np.s_[::2, :], np.s_[1, :]):
        with pytest.raises(TypeError, match="two slices without steps"):
            jaxreg.potthoff_matrix(range(5), range(5), block=block)
    with pytest.raises(ValueError, match=r"in parts with block="):
        jaxreg.potthoff_matrix(range(60), range(60))
