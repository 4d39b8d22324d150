"""Every array function, and `analyze`, as programs to compile. The tests lower the same calls."""

import contextlib
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxreg
from jaxreg import distributions
from jaxreg._core import platforms
from jaxreg._runtime.compilation import store

_OF_A_FIT = ["adjusted_means", "ancova", "average_distance", "crossing_point", "nested_models"]
_OF_A_FIT += ["common_slope", "relative_potency", "safer_ancova", "slope_difference"]
_OF_A_FIT += [name for name in jaxreg.__all__ if "equal_" in name]


class Program(NamedTuple):
    name: str
    function: Callable[..., Any]
    arguments: tuple
    """Of `jax.ShapeDtypeStruct`."""
    most_steps: int | None = None
    most_traffic: float | None = None
    """As a multiple of the input's bytes."""


def calls(x: Any, y: Any, group: Any, key: Any) -> dict[str, Callable[[], Any]]:
    """Each function's calls, given a key and data (datasets, rows) of 40 rows or more."""
    j, both, data = jaxreg, jnp.stack([x, x * x], -1), (x, y, group)
    few, half = (x[:8], y[:8], group[:8]), x.shape[1] // 2
    small = x[:, :9], y[:, :9], x[:, 9:20], y[:, 9:20]
    large = (x.ravel()[: 10 * half], y.ravel()[: 10 * half]) * 2

    clusters = {"cluster": jnp.arange(x.shape[1], dtype=jnp.int32) % 20, "n_clusters": 20}
    row = jnp.arange(x.size, dtype=jnp.int32)
    levels: dict[str, Any] = {"absorb": (row // 20, row % 12), "n_levels": (x.size // 20 + 1, 12)}

    def fit() -> jaxreg.Fit:
        return j.fit(*data)

    def welch() -> jaxreg.Fit:
        return j.fit(*data, n_groups=3, adjust=both, weights=x * x, covariance="separate")

    def wide() -> jaxreg.Fit:
        return j.fit_multiple(both, y, group, n_groups=3, covariance="HC3")

    return {
        **{name: lambda name=name: getattr(j, name)(fit()) for name in _OF_A_FIT},
        "fit": lambda: [welch(), j.fit(x[0], y, group[0])],
        "fit_multiple": wide,
        "fit_segments": lambda: [
            j.fit_segments(*(a.ravel() for a in data), group.ravel(), n_segments=n, covariance=c)
            for n, c in ((2, "HC2"), (1000, "pooled"))
        ],
        "fit_summary": lambda: j.fit_summary(
            count=20, x_mean=x[:, :2], x_sd=1.0, y_mean=y[:, :2], y_sd=2.0, correlation=x[:, 2:4]
        ),
        "pool_effects": lambda: j.pool_effects(x, y, df=x * x),
        "merge": lambda: j.merge(*[j.fit(*data, covariance="separate")] * 2),
        "compare": lambda: j.compare(*data),
        "compare, with clusters": lambda: j.compare(*data, **clusters),
        **{
            f"compare, outcomes with controls, {name}": partial(
                j.compare, x[0], y, group[0], adjust=x[1:21].T, **options
            )
            for name, options in (("pooled", {}), ("HC3", {"covariance": "HC3"}), ("CR3", clusters))
        },
        "compare, with two absorbed factors": lambda: j.compare(
            *(a.ravel() for a in data), **levels, covariance="HC1"
        ),
        "compare, with absorbed clusters": lambda: j.compare(
            *data, absorb=clusters["cluster"], n_levels=20, **clusters
        ),
        "bootstrap, with clusters": lambda: j.bootstrap(
            key, _slopes, x[0], y[0], group[0], n_resamples=999, **clusters
        ),
        **{
            f"ancova, by {method}": lambda method=method: j.ancova(
                j.fit(*data, n_groups=3), simultaneous=method
            )
            for method in ("tukey", "dunnett")
        },
        "summarize": lambda: j.summarize(wide()),
        "difference": lambda: j.difference(welch(), 1.0),
        "band": lambda: j.band(fit(), x[0], within=(0.0, 1.0)),
        "tally": lambda: j.tally(fit(), x),
        "johnson_neyman": lambda: j.johnson_neyman(welch()).sign(1.0),
        "linearity": lambda: j.linearity(*data),
        "potthoff_bound": lambda: [
            j.potthoff_bound(x[0, :20], y[0, :20], method=m) for m in ("dense", "simple")
        ],
        "potthoff_intercepts": lambda: [
            j.potthoff_intercepts(*small),
            j.potthoff_intercepts(*large, key=key, ties="random"),
        ],
        "potthoff_slopes": lambda: j.potthoff_slopes(*large),
        "potthoff_matrix": lambda: j.potthoff_matrix(x[0, :9], y[0, :9], size=50),
        "bootstrap": lambda: j.bootstrap(key, lambda fit: fit.slope, x[0], y[:200], group[0]),
        **{
            f"bootstrap, studentized {scheme}": lambda scheme=scheme: j.bootstrap(
                key,
                j.ancova,
                x[0],
                y[0],
                group[0],
                adjust=both[1],
                scheme=scheme,
                interval="studentized",
            )
            for scheme in ("pairs", "wild")
        },
        "bootstrap_band": lambda: j.bootstrap_band(key, *few, [0.0, 1.0]),
        "permutation_test": lambda: j.permutation_test(key, *few),
        "westfall_young": lambda: j.westfall_young(
            key, x[0], y[:200], group[0], covariance="pooled"
        ),
        "fit_curve": lambda: j.summarize(j.fit_curve(*data)),
        "fit_focal": lambda: j.summarize(j.fit_focal(x, y, x * y, covariance="HC3")),
        "compare, logistic outcomes": lambda: j.compare(
            x[0], y > 0, group[0], adjust=both[1], family="binomial"
        ),
        "compare, probit with clusters": lambda: j.compare(
            x, y > 0, group, family="binomial", link="probit", **clusters
        ),
        "compare, random slopes": lambda: j.compare(x, y, group, random="slope", **clusters),
        "compare, logistic with random intercepts": lambda: j.compare(
            x, y > 0, group, family="binomial", random="intercept", **clusters
        ),
        "compare, Cox biomarkers": lambda: j.compare(
            x, y[0] ** 2, group[0], family="cox", observed=x[0] > 0
        ),
        "nested_models, negative binomial": lambda: j.nested_models(
            j.fit(x, jnp.floor(y * y), group, family="negative_binomial", exposure=x * x)
        ),
        "contrast": lambda: j.contrast(welch(), [1.0, -2.0, 1.0], at=1.0),
        "shrink_variances": lambda: j.equal_slopes(j.shrink_variances(fit())),
        "screen": lambda: j.screen(x, y, group[0], adjust=both[0], correction="bh"),
        "screen, by Welch": lambda: j.screen(x, y, group[0], best_per="y", covariance="separate"),
        "adjust_pvalues": lambda: j.adjust_pvalues(x[:, 0], method="by"),
        "predict": lambda: j.predict(welch(), 1.0),
        "equivalence": lambda: j.equivalence(j.ancova(welch()), 1.0),
        "power": lambda: j.power("ancova", n=20, slope=x[:, :2]),
        "sample_size": lambda: j.sample_size("equal_slopes", slope=x[:, :2]),
        "mean_square_errors": lambda: j.mean_square_errors(n=20, slope=x[:, :2]),
        "simulate": lambda: j.simulate(key, n=(half, half), slope=x[:, :2], errors="t5"),
        "t_sf": lambda: distributions.t_sf(x, 10.0),
        "t_isf": lambda: distributions.t_isf(x, y),
        "f_sf": lambda: distributions.f_sf(x, y, x),
        "f_isf": lambda: distributions.f_isf(x, y, 3),
        "studentized_range_sf": lambda: distributions.studentized_range_sf(x[:, 0], 4, y[:, 0]),
        "studentized_range_isf": lambda: distributions.studentized_range_isf(x[:, 0], 4, y[:, 0]),
        "noncentral_f_sf": lambda: distributions.noncentral_f_sf(*[x[:, 0]] * 5),
    }


def _rows(precision: str, *shape: int) -> tuple[jax.ShapeDtypeStruct, ...]:
    return tuple(jax.ShapeDtypeStruct(shape, dtype) for dtype in (precision, precision, "int32"))


def _slopes(fit: jaxreg.Fit) -> jax.Array:
    return fit.slope[1] - fit.slope[0]


def headlines(precision: str) -> list[Program]:
    key, (x, _, group) = jax.ShapeDtypeStruct((2,), "uint32"), _rows(precision, 200)
    genes = _rows(precision, 20_000, 200)[0]
    return [
        Program(
            "`compare`, 100,000 x 100", jaxreg.compare, _rows(precision, 100_000, 100), None, 12
        ),
        Program("`compare`, 20,000 outcomes x 200", jaxreg.compare, (x, genes, group)),
        Program(
            "The same, logistic",
            lambda x, y, group: jaxreg.compare(x, y > 0, group, family="binomial"),
            (x, genes, group),
        ),
        Program(
            "The same, with 40 random intercepts",
            lambda x, y, group, cluster: jaxreg.compare(
                x, y, group, cluster=cluster, n_clusters=40, random="intercept"
            ),
            (x, genes, group, group),
        ),
        Program(  # BCa needs no t quantile, so every step of a loop is a block of resamples.
            "`bootstrap`, 9,999 x 1,000",
            lambda key, *rows: jaxreg.bootstrap(key, _slopes, *rows, interval="bca"),
            (key, *_rows(precision, 1000)),
            4,
        ),
        Program("`permutation_test`, 9,999 x 200", jaxreg.permutation_test, (key, x, x, group), 4),
        Program(
            "`potthoff_intercepts`, 100 + 100",
            jaxreg.potthoff_intercepts,
            _rows(precision, 100)[:1] * 4,
            32,
        ),
        Program("`screen`, 20,000 x 20,000 x 200", jaxreg.screen, (genes, genes, group)),
    ]


def array_functions(precision: str) -> Iterator[Program]:
    """On 10,000 datasets of 200 rows."""
    arguments, names = (*_rows(precision, 10_000, 200), jax.ShapeDtypeStruct((2,), "uint32")), []
    jax.eval_shape(lambda *given: names.extend(calls(*given)), *arguments)
    for name in names:
        yield Program(name, lambda *given, name=name: calls(*given)[name](), arguments)


@contextlib.contextmanager
def simulating(platform: platforms.Platform) -> Iterator[jax.Device]:
    """The last CPU device, which gets this platform's programs."""
    device = jax.devices("cpu")[-1]
    with mock.patch.dict(platforms.simulated, {device: platform}):
        yield device


def of_analyze(platform: platforms.Platform, precision: str, n_rows: int) -> Iterator[Program]:
    """What `analyze` asks such a device to run. None is run: each is said to give zeros."""
    rng, found, call = np.random.default_rng(0), {}, store.call
    names = [f"y{i}" for i in range(n_rows // 100)]
    long = {name: rng.normal(size=n_rows) for name in ("x", "y", "z")}
    long |= {"g": np.arange(n_rows) % 2, "site": np.arange(n_rows) // 60}
    long |= {"count": rng.poisson(3, n_rows)}
    short = {name: column[:120] for name, column in long.items()}
    studies: dict[str, tuple[dict, dict]] = {
        "one table, HC3": (long, {"covariance": "HC3", "adjust": "z"}),
        "clusters": (long, {"cluster": "site"}),
        "absorbed": (long, {"absorb": "site", "cluster": "site", "covariance": "CR1"}),
        "counts": (long, {"y": "count", "family": "poisson", "covariance": "HC3"}),
        "random slopes": (long, {"cluster": "site", "random": "slope"}),
        "subgroups": (long, {"by": "site"}),
        "outcomes": (short | dict(zip(names, rng.normal(size=(len(names), 120)))), {"y": names}),
        "options": (short, {"bootstrap": 1999, "potthoff": True, "linearity": True, "tally": True}),
    }

    def record(key: Hashable, function: Callable[..., Any], *arguments: Any) -> Any:
        if platforms.current() != platform or any(
            isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments)
        ):
            return call(key, function, *arguments)
        shapes, setting = jax.eval_shape(lambda: arguments), jax.enable_x64.value

        def program(*arguments: Any) -> Any:
            with jax.enable_x64(setting):
                return call(key, function, *arguments)

        found.setdefault(key, Program(f"analyze: {study}, {len(found) + 1}", program, shapes))
        results = jax.eval_shape(program, *arguments)
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), results)

    with simulating(platform) as device, mock.patch.object(store, "call", record):
        for study, (table, options) in studies.items():  # noqa: B007
            roles = {"y": "y", "x": "x", "group": "g", "device": device, "precision": precision}
            jaxreg.analyze(table, **roles | options).lines  # noqa: B018
    yield from found.values()
