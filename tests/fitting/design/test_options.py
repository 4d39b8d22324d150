"""The shared options are keyword arguments of each function that takes them."""

import inspect

import jax
import pytest

import jaxreg


def test_they_are_in_the_signature_with_their_default():
    def default(function):
        return inspect.signature(function).parameters["covariance"].default

    functions = jaxreg.fit, jaxreg.permutation_test, jaxreg.bootstrap_band
    assert list(map(default, functions)) == ["robust"] * 3
    assert "absorb, n_levels: As in `fit`." in jaxreg.compare.__doc__


def test_one_that_a_function_lacks_is_refused_and_not_ignored():
    x, y, group = jaxreg.datasets.arrays("rogosa")
    with pytest.raises(TypeError, match="unexpected keyword argument 'cluster'"):
        jaxreg.permutation_test(jax.random.key(0), x, y, group, cluster=group)
    with pytest.raises(TypeError, match=r"fit\(\) got an unexpected keyword argument 'weight'"):
        jaxreg.fit(x, y, group, weight=x)
