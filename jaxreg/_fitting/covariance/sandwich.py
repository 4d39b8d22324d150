"""The heteroskedasticity-consistent covariances HC0 to HC3 (MacKinnon and White 1985).

    V = sum(e_i^2 a_i a_i' / (1 - h_i)^k),    a_i = (X'WX)^-1 w_i x_i

The power k of the leverage h_i is 1 for HC2, 2 for HC3, and otherwise 0. HC1 is HC0 times n / df.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import crossprod, divide, matmul, matvec, outer, scaled, total
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.least_squares.basis import Basis, influence_of
from jaxreg._fitting.least_squares.factorisation import (
    Factorisation,
    controls_part,
    has_one_slope,
    terms_part,
)
from jaxreg._fitting.moments.grouping import group_crossprods, interacted

_MAX_KEPT_PRODUCTS = 2**24


class Sandwich(NamedTuple):
    """The HC covariance: the sum of e_i^2 a_i a_i', with each a_i corrected for its leverage."""

    products: Array
    """Either (1, p, p), for all the levels and slopes. Or, if that would be more values, each
    group's (g, s, s), for its own level and slopes and then the common slopes."""
    of_controls: Array | None
    with_slope: Array | None
    of_terms: Array | None
    """As in `BlockCovariance`."""


class SandwichWeights(NamedTuple):
    """Each row's influence a_i / (1 - h_i)^(k/2), which depends on the design alone."""

    influences: Array
    products: Array | None
    """a_i a_i', flat. With them, the sandwiches of many outcomes are one matrix product."""
    of_controls: Array | None
    """The squared influences on the controls' slopes."""
    on_slope: Array | None
    """The influences on the one slope of parallel lines."""
    on_terms: Array | None
    """Those on the slopes of `TermEstimates`."""

    def times(self, residuals: Array, basis: Basis, design: Factorisation) -> Sandwich:
        size, n_cells = (
            self.influences.shape[1],
            1 if _is_dense(design) else len(design.groups.n_rows),
        )
        if self.products is None:
            scores = self.influences * residuals[:, None]
            products = group_crossprods(scores, scores, basis.group, n_cells)
        else:
            products = group_crossprods(self.products, residuals**2, basis.group, n_cells)
        of_controls, products = self.of_controls, products.reshape(n_cells, size, size)
        on_terms = None if self.on_terms is None else self.on_terms * residuals[:, None]
        return Sandwich(
            products,
            None if of_controls is None else crossprod(residuals**2, of_controls),
            self._with_slope(residuals, products, design),
            None if on_terms is None else crossprod(on_terms, on_terms),
        )

    def _with_slope(self, residuals: Array, products: Array, design: Factorisation) -> Array | None:
        if (on_slope := self.on_slope) is None or design.common is None:
            return None
        if _is_dense(design):
            return crossprod(residuals**2, on_slope * jnp.hstack([self.influences, on_slope]))
        with_common = total(products[:, 1, 1:], 0)
        with_levels = products[:, 1, 0] + matvec(design.common.loading.level, with_common)
        return jnp.append(with_levels, with_common[0])


def as_hc1(hc0: Sandwich, design: Factorisation) -> Sandwich:
    return scaled(hc0, divide(total(design.groups.n_rows), design.df))


def _is_dense(design: Factorisation) -> bool:
    n_groups, n_own = design.groups.squares.shape
    n_common = 0 if design.common is None else len(design.common.cross)
    return n_common > 0 and n_groups * n_own**2 <= (n_own + n_common) ** 2


def sandwich_weights(
    spec: Spec, basis: Basis, design: Factorisation, is_shared: bool
) -> SandwichWeights:
    influence = influence_of(basis, design)
    on_own, on_common = influence.on_own, influence.on_common
    if not _is_dense(design):
        influences = jnp.concatenate([part for part in (on_own, on_common) if part is not None], -1)
    else:
        assert design.common is not None and on_common is not None
        influences = matmul(on_common, design.common.loading.flat().T)
        influences += 0 if on_own is None else interacted(on_own, basis.group, spec.n_groups)
    of_controls = None if on_common is None else controls_part(spec, design.groups, on_common)
    has_slope = has_one_slope(spec, design.groups)
    on_slope = on_common[:, :1] if has_slope and on_common is not None else None
    terms = terms_part(spec, design.groups)
    on_terms = None if terms is None or on_common is None else on_common[:, terms]
    if spec.covariance in ("HC2", "HC3"):
        divisor = influence.one_minus_leverage[:, None]
        divisor = jnp.sqrt(divisor) if spec.covariance == "HC2" else divisor
        influences, of_controls, on_slope, on_terms = jax.tree.map(
            lambda values: values / divisor, (influences, of_controls, on_slope, on_terms)
        )
    keeps_products = is_shared and influences.size * influences.shape[1] <= _MAX_KEPT_PRODUCTS
    return SandwichWeights(
        influences,
        outer(influences, influences).reshape(len(influences), -1) if keeps_products else None,
        None if of_controls is None else of_controls**2,
        on_slope,
        on_terms,
    )
