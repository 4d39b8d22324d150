"""The arguments of `analyze`: their checks, and which other options a message may advise."""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from typing import Any, cast

import numpy as np

from jaxreg._across.multiplicity import METHODS
from jaxreg._across.shrinkage import for_shrinking
from jaxreg._core import checks
from jaxreg._core.dates import kinds_in
from jaxreg._core.precision import precision
from jaxreg._core.text import listed, option, option_with_list
from jaxreg._core.types import ArrayLike, Label
from jaxreg._fitting.design.curves import N_KNOTS, CurveChoice, checked_curve
from jaxreg._fitting.design.factors import checked_covariance
from jaxreg._fitting.design.family import with_family, with_random
from jaxreg._fitting.design.focal import focal_spec
from jaxreg._fitting.design.spec import Spec
from jaxreg._inference.request import Request, checked_alternative, checked_request
from jaxreg._resampling.bootstrap.intervals import INTERVALS
from jaxreg._resampling.bootstrap.plan import checked_scheme
from jaxreg._resampling.draws import checked_resamples
from jaxreg._study.optional.questions import checked_margins, checked_weights
from jaxreg._study.options import Options, checked_points
from jaxreg._study.reading import Plan
from jaxreg._tables.labels import is_list_like
from jaxreg._tables.roles import Roles

_COLUMNS = (
    "y",
    "x",
    "group",
    "focal",
    "by",
    "adjust",
    "absorb",
    "weights",
    "cluster",
    "trials",
    "exposure",
    "observed",
)
_OPTIONAL = ("linearity", "tally", "potthoff", "potency", "bootstrap")
_DISPENSABLE = {
    "covariance": "robust",
    "random": None,
    "knots": N_KNOTS,
    "scheme": "pairs",
    "bootstrap": None,
    "potthoff": False,
    "linearity": False,
    "shrink_variances": False,
}
"""The options that advice may ask to leave out, with their defaults. None changes the question."""


@dataclasses.dataclass(frozen=True)
class Call:
    """A call of `analyze`, without its table and its device."""

    arguments: dict[str, Any]
    columns: list[Label]
    """The table's."""
    is_stream: bool
    _left_out: dict[str, tuple[str, ...] | None] = dataclasses.field(default_factory=dict)

    @staticmethod
    def of(arguments: dict[str, Any], columns: list[Label], is_stream: bool) -> "Call":
        """An iterator of names is read now, since advice reads the names again."""
        lists = {
            name: list(value) for name, value in arguments.items() if isinstance(value, Iterator)
        }
        return Call(arguments | lists, columns, is_stream)

    def changed(self, **changes: object) -> "Call":
        return Call(self.arguments | changes, self.columns, self.is_stream)

    def plan(self) -> Plan:
        """It raises for any that cannot be combined."""
        given = self.arguments
        named = {role: given[role] for role in _COLUMNS}
        roles = Roles.of(self.columns, bool(given["x_per_outcome"]), given["by_each"], **named)
        spec, curve = _checked_model(roles, given)
        options = self._checked_options(roles, spec)
        _check_statistics(spec, roles, given)
        if self.is_stream:
            _check_stream(spec, roles, options)
        return Plan(roles, spec, curve, given["event"], given["reference"], options)

    def advice(self, **changes: object) -> str | None:
        """The `Adviser` of this call. An option that is changed to None is to be left out."""
        if self.arguments["formula"] is not None and changes.keys() & {"y", "x", "group", "focal"}:
            return None
        dropped = [name for name, value in changes.items() if value is None and self._has(name)]
        named = {name: value for name, value in changes.items() if value is not None}
        changes = named | {name: _DISPENSABLE.get(name) for name in dropped}
        key = repr(changes)
        if key not in self._left_out:
            self._left_out[key] = self._fewest_to_leave_out(changes)
        if (left_out := self._left_out[key]) is None:
            return None
        text = " with ".join(_as_typed(name, value) for name, value in named.items())
        without = [option(name) for name in (*dropped, *left_out)]
        if not without:
            return text
        return f"{text or 'the same call'} without {listed(without)}"

    def _has(self, name: str) -> bool:
        value, default = self.arguments[name], _DISPENSABLE.get(name)
        return is_list_like(value) or value != default

    def _fewest_to_leave_out(self, changes: dict[str, object]) -> tuple[str, ...] | None:
        spare = [name for name in _DISPENSABLE if self._has(name) and name not in changes]
        for count in range(len(spare) + 1):
            for names in itertools.combinations(spare, count):
                with contextlib.suppress(ValueError):
                    self.changed(**changes, **{name: _DISPENSABLE[name] for name in names}).plan()
                    return names
        return None

    def _checked_options(self, roles: Roles, spec: Spec) -> Options:
        given = self.arguments
        at, within = given["at"], given["within"]
        if roles.own_x and isinstance(at, Mapping):
            raise ValueError(
                "Under x_per_outcome, at takes one list of points for all the outcomes. For points "
                "of each one's own, pass its row of Analysis.fit to difference."
            )
        # "observed" becomes each dataset's own range later.
        is_observed = isinstance(within, str) and checks.option("within", within, ["observed"])
        any_time = spec._replace(times=frozenset(kinds_in(within)))  # x has not been read yet.
        with precision("float64"):
            request = checked_request(
                any_time,
                alpha=given["alpha"],
                within=(1, 2) if is_observed else within,
                simultaneous=given["simultaneous"],
                n_outcomes=len(roles.y),
            )
        checks.option("pairs", given["pairs"], ("all", "reference"))
        correction = checks.option("correction", given["correction"], METHODS)
        if roles.splits and correction == "bh":
            raise ValueError(
                f"The subgroups of {option('by_each')} overlap, and {option('correction', 'bh')} "
                f"is not known to hold then. Use {option('correction', 'by')}, which controls the "
                "false discovery rate under any dependence."
            )
        points = None if at is None else checked_points(at, roles.x)
        return Options(
            request=request._replace(within=None),
            within="observed" if is_observed else _checked_range(request),
            points=points,
            correction=correction,
            optional=tuple(name for name in _OPTIONAL if given[name]),
            n_resamples=given["bootstrap"] or 0,
            scheme=given["scheme"],
            interval=given["interval"],
            seed=checks.count("seed", given["seed"], 0),
            advise=self.advice,
            is_parallel=bool(given["parallel"]),
            is_additive=given.get("is_additive", False),
            alternative=checked_alternative(given["alternative"], given["alpha"]),
            margins=checked_margins(given["margin"], spec, points, given["alpha"]),
            contrast=checked_weights(given["contrast"], spec),
            has_chosen_points=at is not None,
            has_splits=bool(roles.splits),
            n_studies=len(roles.subgroupings) * max(len(roles.own_x), 1),
        )


def _as_typed(name: str, value: object) -> str:
    return option_with_list(name, value) if isinstance(value, list) else option(name, value)


def _checked_model(roles: Roles, given: dict[str, Any]) -> tuple[Spec, CurveChoice | None]:
    """Its numbers of groups and controls are known only once the table is read."""
    family, random, absorbs = given["family"], given["random"], bool(roles.absorb)
    covariance = checked_covariance(
        given["covariance"], roles.cluster is not None, random is not None
    )
    spec = Spec(2, len(roles.x), len(roles.x) > 1, covariance)
    spec = spec if roles.focal is None else focal_spec(spec)
    curve = checked_curve(given["curve"], cast(ArrayLike, given["knots"]), spec)
    if curve:
        if curve.values is not None and curve.values.ndim > 1:
            raise ValueError(f"knots must be one list of values, got {given['knots']!r}.")
        spec = curve.spec(spec)
    is_given = {
        name: given[name] is not None for name in ("trials", "exposure", "observed", "weights")
    }
    spec = with_family(spec, family, given["link"], **is_given, absorb=absorbs)
    spec = with_random(spec, random, len(roles.x), absorb=absorbs)
    if given["event"] is not None and (family not in ("binomial", "cox") or is_given["trials"]):
        raise ValueError(
            f"{option('event')} names a label of a yes/no outcome, so it needs "
            f"{option('family', 'binomial')} and no {option('trials')}, or "
            f"{option('family', 'cox')}."
        )
    if given["shrink_variances"]:
        spec = _checked_shrinking(spec, roles)
    return spec._replace(keeps_terms=bool(given["parallel"])), curve or None


def _check_statistics(spec: Spec, roles: Roles, given: dict[str, Any]) -> None:
    if given["bootstrap"] is not None:
        checked_resamples(given["bootstrap"], given["alpha"], 2, "bootstrap")
        checked_scheme(given["scheme"], spec, spec.is_clustered)
        checks.option("interval", given["interval"], INTERVALS)
        _check_bootstrap(roles)
    if given["simultaneous"] == "dunnett":
        _check_dunnett(roles, given["pairs"])
    if spec.is_focal:
        asked = {name: given[name] for name in ("potthoff", "linearity", "parallel")}
        _check_focal(**asked, reference=given["reference"] is not None)
    if given["potthoff"]:
        _check_potthoff(spec, roles)
    if given["potency"]:
        spec._replace(absorbs=bool(roles.absorb)).require("relative_potency")


def _checked_shrinking(spec: Spec, roles: Roles) -> Spec:
    spec = for_shrinking(spec)
    if len(roles.y) < 2:
        raise ValueError(f"{option('shrink_variances')} borrows from other outcomes. Name several.")
    return spec


def _check_dunnett(roles: Roles, pairs: str) -> None:
    dunnett = option("simultaneous", "dunnett")
    if pairs == "all":
        raise ValueError(
            f'{dunnett} needs {option("pairs", "reference")}. For all pairs, use "tukey".'
        )
    if roles.crossed:
        raise ValueError(
            f"{dunnett} needs one reference, and crossed factors have one in each level. Use "
            f"{option('simultaneous', 'pairs')}."
        )


def _check_focal(**is_asked: bool) -> None:
    for name in filter(is_asked.get, is_asked):
        raise ValueError(
            f"{option(name)} needs groups, and {option('focal')} has none. Leave it out."
        )


def _check_potthoff(spec: Spec, roles: Roles) -> None:
    spec.require_least_squares(
        option("potthoff"), "Leave it out: the default errors allow for unequal variances."
    )
    if len(roles.x) > 1 or roles.adjust or roles.absorb or roles.weights is not None:
        raise ValueError("Potthoff's tests take one covariate, and no weights, adjust or absorb.")
    if spec.is_curve:
        raise ValueError(
            f"Potthoff's tests are for straight lines, not {option('curve', spec.curve)}."
        )
    if spec.is_clustered:
        raise ValueError("Potthoff's tests need independent rows, so they cannot honour cluster.")


def _check_stream(spec: Spec, roles: Roles, options: Options) -> None:
    needs_rows = {name: name != "potency" for name in options.optional} | {
        option("family", spec.family): not spec.traits.is_linear,
        "cluster": spec.is_clustered,
        "absorb": bool(roles.absorb),
        "curve": spec.is_curve,
        "focal": spec.is_focal,
    }
    for name in filter(needs_rows.get, needs_rows):
        raise ValueError(
            f"{name} needs the rows twice, and a stream of tables can be read only once. Pass one "
            "table, or leave it out."
        )
    if spec.is_sandwich:
        raise ValueError(
            f"{option('covariance', spec.covariance)} needs each row's residual, and a stream of "
            f"tables can be read only once. Name {option('covariance', 'separate')}, for a "
            f"variance in each group, or {option('covariance', 'pooled')}; or pass one table."
        )


def _check_bootstrap(roles: Roles) -> None:
    if roles.absorb:
        raise ValueError(
            f"The bootstrap cannot absorb {listed(roles.absorb)}. Leave it out, and use "
            "the intervals that the report has, which allow for unequal variances. A factor "
            f"of up to 200 levels can be in {option('adjust')} instead."
        )


def _checked_range(request: Request) -> tuple[float, float] | None:
    if request.within is None:
        return None
    if any(np.ndim(end) for end in request.within):
        raise ValueError('within must be (low, high), each a number or a date, or "observed".')
    return float(request.within[0]), float(request.within[1])
