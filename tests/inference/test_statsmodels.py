"""The general model against statsmodels, on unbalanced designs."""

import itertools

import jax
import mpmath
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.stats.oneway import anova_generic

import jaxreg
from jaxreg import Status
from tests.helpers import close, same


class Case:
    """A dataset and the design matrices of Alvord's models, with the controls centred."""

    def __init__(self, g, r, c, weighted, n=150):
        rng = np.random.default_rng(g + r + c)
        self.g, self.r, self.group = g, r, rng.choice(g, n, p=rng.dirichlet(np.full(g, 20)))
        self.x = rng.normal(size=(n, r)) + self.group[:, None] / g + 2
        self.z = rng.normal(size=(n, c)) + self.x[:, :1] + self.group[:, None] / g
        self.w = rng.uniform(0.3, 3, n) if weighted else np.ones(n)
        noise = rng.normal(size=n) * (1 + self.group / g)
        self.y = self.x.sum(1) * (1 + 0.2 * self.group / g) + self.z.sum(1) + noise
        self.options = {"n_groups": g, "weights": self.w if weighted else None}
        self.options["adjust"] = self.z if c else None
        self.dummies, one = np.eye(g)[self.group], np.ones((n, 1))
        self.own = (self.dummies[:, :, None] * self.x[:, None]).reshape(n, -1)
        self.parts = {
            "a": (self.dummies, self.own),
            "b": (one, self.x),
            "c": (self.dummies, self.x),
            "d": (one, self.own),
        }

    def fit(self, covariance="pooled"):
        return jaxreg.fit_multiple(
            self.x, self.y, self.group, covariance=covariance, **self.options
        )

    def reference(self, name, covariance="pooled", extra=()):
        z = self.z - np.average(self.z, 0, self.w) if self.z.size else self.z
        model = sm.WLS(self.y, np.hstack([*self.parts[name], z, *extra]), self.w)
        return model.fit(cov_type=covariance.replace("pooled", "nonrobust"), use_t=True)

    def gap(self, j, k, at):
        sign = np.eye(self.g)[k] - np.eye(self.g)[j]
        return np.concatenate([sign, np.outer(sign, at).ravel(), np.zeros(self.z.shape[1])])


def matches_f(test, reference):
    close([test.statistic, test.pvalue], [reference.fvalue, reference.pvalue])
    assert (test.df_num, test.df_den) == (reference.df_num, reference.df_denom)


def matches_t(effect, reference):
    close(effect.estimate, reference.effect)
    close(effect.stderr, np.ravel(reference.sd))
    close(effect.pvalue, np.ravel(reference.pvalue))
    close(np.stack([effect.low, effect.high], -1).reshape(-1, 2), reference.conf_int())


@pytest.mark.parametrize(
    ("covariance", "g", "r", "c", "weighted"),
    [("pooled", 2, 1, 0, False), ("pooled", 4, 3, 2, True), ("HC3", 3, 2, 2, True)],
)
def test_summary(covariance, g, r, c, weighted):
    case = Case(g, r, c, weighted)
    result = jaxreg.summarize(case.fit(covariance))
    full, parallel = case.reference("a", covariance), case.reference("c", covariance)
    fit = result.fit
    close(np.append(fit.intercept, fit.slope), full.params[: g + g * r])
    close(np.append(fit.intercept_stderr, fit.slope_stderr), full.bse[: g + g * r])
    if c:
        close([fit.adjust_slope, fit.adjust_stderr], [full.params[-c:], full.bse[-c:]])
    levels = np.array([case.gap(0, k, np.zeros(r)) for k in range(1, g)])
    units = itertools.product(range(1, g), np.eye(r))
    slopes = np.array([case.gap(0, k, unit) - levels[k - 1] for k, unit in units])
    matches_f(result.equal_intercepts, full.f_test(levels))
    matches_f(result.equal_slopes, full.f_test(slopes))
    matches_f(result.equal_lines, full.f_test(np.vstack([levels, slopes])))
    pairs, mean = list(itertools.combinations(range(g), 2)), np.average(case.x, 0, case.w)
    shifts = np.array([np.append(case.gap(*pair, mean)[:g], np.zeros(r + c)) for pair in pairs])
    matches_f(result.equal_adjusted_means, parallel.f_test(shifts[: g - 1]))
    matches_t(result.ancova, parallel.t_test(shifts))
    matches_t(result.average_distance, full.t_test([case.gap(*pair, mean) for pair in pairs]))
    centres = np.reshape(result.safer_ancova.at, (-1, r))
    at_centres = [case.gap(*pair, centre) for pair, centre in zip(pairs, centres)]
    matches_t(result.safer_ancova, full.t_test(at_centres))
    per_pair = [
        case.gap(*pair, unit) - case.gap(*pair, 0 * unit) for pair in pairs for unit in np.eye(r)
    ]
    matches_t(jax.tree.map(np.ravel, jaxreg.slope_difference(fit)), full.t_test(per_pair))
    means = np.hstack([np.eye(g), np.tile(mean, (g, 1)), np.zeros((g, c))])
    matches_t(jaxreg.adjusted_means(fit), parallel.t_test(means))


@pytest.mark.parametrize("covariance", ["HC0", "HC1", "HC2"])
def test_other_sandwiches(covariance):
    case = Case(2, 1, 0, True)
    fit = case.fit(covariance)
    close(np.append(fit.intercept_stderr, fit.slope_stderr), case.reference("a", covariance).bse)


@pytest.mark.parametrize("shape", [(2, 1, 0, False), (4, 3, 2, True)])
def test_nested_models(shape):
    case = Case(*shape)
    models, full = jaxreg.nested_models(case.fit()), case.reference("a")
    for name, (first, second) in case.parts.items():
        ours, reference = getattr(models, name), case.reference(name)
        k, m = first.shape[1], second.shape[1]
        for level, slope, theirs in [
            (ours.intercept, ours.slope, reference.params),
            (ours.intercept_stderr, ours.slope_stderr, reference.bse),
        ]:
            close(np.append(level[:k], np.ravel(slope)[:m]), theirs[: k + m])
        close([ours.sse, ours.df], [reference.ssr, reference.df_resid])
        close(ours.ssr, case.w @ reference.fittedvalues**2)
    extra = case.reference("c").ssr - full.ssr
    close(models.equal_slopes.sum_of_squares, extra)
    close(models.equal_slopes.partial_eta_squared, extra / (extra + full.ssr))
    close(models.equal_intercepts.pvalue, full.compare_f_test(case.reference("d"))[1])


def test_model_d_far_from_zero():
    x, y, group = jaxreg.datasets.arrays("rogosa")
    x = x + 1.7e9
    d = jaxreg.nested_models(jaxreg.fit(x, y, group)).d
    with mpmath.workdps(80):
        design = mpmath.matrix([[1, v * (g == 0), v * (g == 1)] for v, g in zip(x, group)])
        inverse = (design.T * design) ** -1
        beta = inverse * design.T * mpmath.matrix(y.tolist())
        variance = mpmath.norm(mpmath.matrix(y.tolist()) - design * beta) ** 2 / 17
        close(d.slope, [float(beta[i]) for i in (1, 2)])
        close(d.slope_stderr, [float(mpmath.sqrt(variance * inverse[i, i])) for i in (1, 2)])


def test_many_groups_and_wide_designs_take_the_same_formulas():
    case = Case(18, 1, 8, False, n=400)
    close(case.fit("HC1").slope_stderr[:, 0], case.reference("a", "HC1").bse[18:36])


def test_separate_variances_are_welch_and_bartlett():
    case = Case(3, 1, 0, False)
    fit = jaxreg.fit(case.x[:, 0], case.y, case.group, n_groups=3, covariance="separate")
    own = [sm.OLS(case.y[k], sm.add_constant(case.x[k])).fit() for k in case.dummies.T == 1]
    heights = [each.t_test([1, 2.5]) for each in own]
    level, variance = np.array([[h.effect.item(), h.sd.item() ** 2] for h in heights]).T
    df = np.array([each.df_resid for each in own])
    welch = anova_generic(level, variance * (df + 1), df + 1, use_var="unequal")
    ours = jaxreg.equal_intercepts(fit, at=2.5)
    close([ours.statistic, ours.df_den, ours.pvalue], [welch.statistic, welch.df[1], welch.pvalue])
    sd = np.sqrt(variance * (df + 1))
    two = stats.ttest_ind_from_stats(level[1], sd[1], df[1] + 1, level[0], sd[0], df[0] + 1, False)
    ours = jaxreg.difference(fit, 2.5)
    close([ours.statistic[0], ours.pvalue[0]], two)
    samples = [np.sqrt(e.scale) * stats.zscore(np.arange(e.df_resid + 1), ddof=1) for e in own]
    ours = jaxreg.equal_variances(fit)
    close([ours.statistic * ours.df_num, ours.pvalue], stats.bartlett(*samples))


def test_separate_variances_with_controls_follow_their_definition():
    case = Case(3, 1, 2, False)
    full, members = case.reference("a"), case.dummies.T == 1
    leverage = sm.OLS(case.y, full.model.exog).fit().get_influence().hat_matrix_diag
    df = members @ (1 - leverage)
    pull = case.gap(0, 2, [1.0]) @ np.linalg.pinv(full.model.exog)
    parts = members @ full.resid**2 / df * (members @ pull**2)
    ours = jaxreg.difference(case.fit("separate"), [1.0], pairs=[(0, 2)])
    close(
        [ours.stderr[0] ** 2, ours.df[0]], [parts.sum(), parts.sum() ** 2 / (parts**2 / df).sum()]
    )


def test_linearity():
    case = Case(3, 1, 1, True)
    curved = case.reference("a", extra=[case.dummies * case.x**2])
    ours = jaxreg.linearity(case.x[:, 0], case.y, case.group, covariance="pooled", **case.options)
    close([ours.statistic, ours.pvalue, ours.df_num], curved.compare_f_test(case.reference("a")))


def test_an_absent_group_is_passed_over_and_a_tiny_one_spoils_only_its_own_results():
    case = Case(4, 3, 2, True)
    whole = case.group
    case.group = np.where(whole == 0, -1, whole)
    absent = jaxreg.summarize(case.fit())
    keep = whole > 0
    design = np.hstack([case.dummies[:, 1:], case.own[:, 3:], case.z])[keep]
    smaller = np.hstack([case.dummies[:, 1:], case.x, case.z])[keep]
    full, parallel = (sm.WLS(case.y[keep], d, case.w[keep]).fit() for d in (design, smaller))
    test = absent.equal_slopes
    close([test.statistic, test.pvalue, test.df_num], full.compare_f_test(parallel))
    assert absent.ancova.status.tolist() == [Status.TOO_FEW_ROWS] * 3 + [Status.OK] * 3
    close(absent.ancova.estimate[3], parallel.params[1] - parallel.params[0])
    case.group[np.flatnonzero(whole == 0)[:2]] = 0
    tiny = jaxreg.summarize(case.fit())
    assert tiny.status == Status.TOO_FEW_ROWS
    assert np.isnan(tiny.equal_slopes.pvalue)
    same(tiny.safer_ancova, absent.safer_ancova)
    keep = case.group >= 0
    design = np.hstack([case.dummies, case.x, case.z])[keep]
    parallel = sm.WLS(case.y[keep], design, case.w[keep]).fit()
    close(tiny.ancova.estimate[:3], parallel.params[1:4] - parallel.params[0])


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_collinearity_in_any_units(unit):
    case = Case(4, 3, 2, True)
    x, z = case.x.copy(), case.z.copy()
    case.x[:, 2] = unit * (0.1 * x[:, 0] - 0.7 * x[:, 1] + 5)
    assert case.fit().status == Status.COLLINEAR
    case.x = x * [1, unit, 1 / unit]
    assert case.fit().status == Status.OK
    for control, status in [
        (case.group * 0.1, Status.SLOPES_ONLY),
        (x[:, 0] * 0.3, Status.COLLINEAR),  # Only the groups' own lines are lost.
        (z[:, 0] * 0.3, Status.OK),
        (np.full(len(z), 0.1), Status.OK),
    ]:
        case.z[:, 1] = unit * control
        fit = case.fit()
        assert (fit.group_status == status).all()
        assert fit.status == (Status.OK if status == Status.COLLINEAR else status)
        assert status != Status.OK or (fit.df == 150 - 17 and np.isnan(fit.adjust_slope[1]))


def test_longley_against_mpmath():
    data = sm.datasets.longley.load_pandas()
    x, y = data.exog.to_numpy(), data.endog.to_numpy()
    fit = jaxreg.fit_multiple(
        np.vstack([x, x]), np.append(y, y[::-1]), np.arange(32) // 16, covariance="pooled"
    )
    with mpmath.workdps(60):
        beta, _ = mpmath.qr_solve(mpmath.matrix(sm.add_constant(x).tolist()), y.tolist())
    assert fit.status == Status.OK
    close(np.append(fit.intercept[0], fit.slope[0]), [float(b) for b in beta], 1e-10)


def test_sandwich_segments_equal_separate_fits_and_do_not_merge():
    case = Case(2, 1, 1, True)
    x, segment = case.x[:, 0], np.arange(150) % 3
    options = {**case.options, "covariance": "HC3"}
    long = jaxreg.fit_segments(x, case.y, case.group, segment, n_segments=3, **options)
    masked = np.where(segment == np.arange(3)[:, None], case.group, -1)
    same(long, jaxreg.fit(x, case.y, masked, **options))
    with pytest.raises(ValueError, match=r"HC3.*cannot be merged"):
        jaxreg.merge(long, long)
