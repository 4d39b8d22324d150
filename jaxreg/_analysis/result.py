"""`Analysis`, which `analyze` returns. Its docstrings are the reference for the tables' columns."""

from functools import cached_property, partial
from typing import TYPE_CHECKING, Generic, TypeVar

import jax
import numpy as np

from jaxreg._core.batching import take
from jaxreg._core.types import Label
from jaxreg._fitting.state import Fit, with_controls
from jaxreg._report import digest, single
from jaxreg._report.caution import Caution, listing
from jaxreg._report.cautions import all_cautions
from jaxreg._report.document import Block, as_html, as_text
from jaxreg._report.page import NO_FIGURES, Picture, as_page
from jaxreg._study import tabulation
from jaxreg._study.combined import Combined, HasFindings
from jaxreg._study.findings import Findings
from jaxreg._study.tabulation import table_of

if TYPE_CHECKING:
    from jaxreg.plot._style import Panels

TableType = TypeVar("TableType")
_MOST_ROWS_NESTED = 100_000


class Analysis(HasFindings, Generic[TableType]):
    """What `analyze` found. Print it for a report.

    Its tables are of the same kind as the input. Each starts with the `by` columns, and with
    `outcome` if y was a list. Statuses and kinds are lower-case words. With several covariates, a
    column that has a value for each ends in the covariate's name. Curves have `regions` in place of
    the columns on regions and crossings. Those that bend have no `slope_difference`, and their
    slopes' columns end in `chord`, `bend_1` and so on, for the coefficients that `Fit` describes.
    With `focal`, the groups are its values 0 and 1, and there are no adjusted means.

    Under `by_each` the tables start with `by` and `level`, which are text: the split's columns and
    the subgroup's labels in them. The whole table comes first, with "(all)" in both.

    In the columns' names, `<effect>` is `slope_difference`, `ancova`, `safer_ancova` or
    `average_distance`. `<test>` is `equal_lines`, `equal_slopes`, `equal_intercepts`,
    `equal_adjusted_means`, `equal_variances` or, if asked for, `linearity`. Beside the p-value of
    each test and effect is `_pvalue_adjusted`, adjusted by `correction` over that whole column.

    In families other than the Gaussian, estimates are on the scale of the lines: in logits, probits
    or logs. Columns with `ratio` in their names are their exponentials, which are ratios of odds,
    rates or geometric means. The probit has none. A Wald chi-square is `statistic` times `df_num`.
    """

    @cached_property
    def table(self) -> TableType:
        """A row for each subgroup and outcome.

        For two groups it also has `contrast` and the results in `pairs`, but for the shrunken ones.

        Columns:
            rows_used, rows_dropped: A row is dropped for a missing value or a weight of 0, or if a
                yes/no outcome or a count never varies in its level of a control.
            status: Whether the separate lines could be compared. ANCOVA can exist without them.
            rows_in_lines: The rows of the groups that have a line, on which all but ANCOVA rests.
            clusters: With `cluster`, how many have rows.
            events: For survival times, how many of those rows ended in an event.
            theta: A negative binomial's, as in `Fit`.
            random_intercept_sd, random_slope_sd, random_correlation: With `random`, from
                `Fit.random_covariance`. The last two need a random slope.
            groups_present: With three or more groups, how many have rows.
            <test>_<field>: The fields of `ModelTest`. Each test has its own status.
            proportional_hazards_<field>, proportional_controls_<field>: For survival times, the
                fields of `FTest` for the Schoenfeld residuals' tests that the hazard ratios of the
                lines, and those of any controls, do not change with time.
            common_slope_<field>: The fields of `Effect` for that function.
            common_slope_ratio, common_slope_ratio_low, common_slope_ratio_high: It as a ratio.
            level_contrast_<field>, slope_contrast_<field>: With `contrast`, the fields of `Effect`.
        """
        return table_of(self._findings, tabulation.main_rows)

    @cached_property
    def pairs(self) -> TableType:
        """A row for each subgroup, outcome and pair of groups.

        Columns:
            contrast, group, reference: The pair. Every difference is `group` less `reference`.
            status, rows_in_lines: As in `table`, with the status for this pair.
            <effect>_<field>: The fields of `Effect`, for one pair at a time.
            <effect>_family_pvalue, <effect>_family_low, <effect>_family_high: With three or more
                groups, these hold over the dataset's pairs: by Tukey's method, or by Dunnett's
                under `pairs="reference"`, or by Bonferroni's for crossed factors.
            <effect>_ratio, <effect>_ratio_low, <effect>_ratio_high: The effect as a ratio.
            <effect>_family_ratio_low, <effect>_family_ratio_high: The family's limits as ratios.
            response_distance_<field>: For yes/no outcomes and counts, the fields of `Effect` for
                the gap in probability, mean or rate. It is the mean over the rows of the gap
                between their predictions in the two groups. With `focal` it is their mean slope.
            relative_potency_<field>: With `potency`, the fields of `Effect` for that function.
            <effect>_equivalence_<field>: With `margin`, the fields of `Effect` for `equivalence`.
            <effect>_shrunken: With `by`, the estimate shrunk towards its mean in `overall`.
            <effect>_interaction_pvalue, <effect>_interaction_pvalue_adjusted: With `by_each`, the
                test that the effect is the same in all the levels of this row's split. The second
                is adjusted over the splits, outcomes and pairs.
            region_<field>, simultaneous_region_<field>: For one covariate, the fields of `Region`.
                They are not cut to the data.
            crossing_point_<field>: For one covariate, the fields of `CrossingPoint`.
            tally_<field>: With `tally`, the fields of `Tally` for the observed points.
            potthoff_intercepts_<field>, potthoff_slopes_<field>: With `potthoff`, the fields of
                `PotthoffTest`.
            <effect>_bootstrap_<field>: With `bootstrap`, the limits and status of `Bootstrap`, for
                all but `safer_ancova`.
            <effect>_bootstrap_ratio_low, <effect>_bootstrap_ratio_high: Those limits as ratios.
        """
        return table_of(self._findings, tabulation.pairs_rows)

    @cached_property
    def lines(self) -> TableType:
        """A row for each subgroup, outcome and group.

        Columns:
            group, rows_used: The group's label and rows.
            events: For survival times, how many of them ended in an event.
            status: Whether it has a line with standard errors.
            intercept, intercept_stderr: Its height at x = 0, with any controls at their means.
            slope, slope_stderr: Its slope.
            slope_low, slope_high, slope_pvalue: That one's interval, and its test against zero.
            slope_ratio, slope_ratio_low, slope_ratio_high: The slope as a ratio.
            ed50, ed50_low, ed50_high: With `potency` and a binomial outcome, the x at which its
                parallel line gives a probability of 0.5, with Fieller's limits.
            residual_sd: From this group's residuals alone, whatever the covariance.
            r_squared: The share of the group's own variation in y that the model accounts for.
                Both are missing for yes/no outcomes and counts. In a mixed model, both count the
                clusters' predicted effects as part of the fit.
            adjusted_mean_<field>: From `Effect`, its parallel line's height at the mean x.
            x_min, x_max: Its range of x.
        """
        return table_of(self._findings, tabulation.lines_rows)

    @cached_property
    def terms(self) -> TableType | None:
        """A row for each subgroup, outcome, term and aspect of crossed factors; else None.

        Columns:
            term: A factor, or an interaction such as "sex:arm". All cells have the same weight.
            aspect: "level", at the mean x, or "slope". For curves those are the mean height over
                the rows, and the shape.
            <field>: The fields of `FTest`. Where a cell is empty, only the contrasts without it are
                tested, so `df_num` is smaller or the test is missing.
        """
        return table_of(self._findings, tabulation.terms_rows)

    @cached_property
    def ancova(self) -> TableType | None:
        """A row for each subgroup, outcome and term of the parallel model; None with `focal`.

        Each term is tested given all the others, as by type III sums of squares, and with the
        analysis's own covariance, family and random effects. Without `parallel=True`, reading this
        may fit the rows again.

        Columns:
            term: Each x, each control in `adjust`, the groups or each factor and interaction, and
                then "residual", whose df are in `df_num`.
            sum_of_squares: Missing unless F is a ratio of mean squares, as it is for least squares
                with the pooled covariance.
            <field>: The fields of `FTest`. A control that follows from earlier terms has no test.
        """
        return table_of(self._findings, tabulation.ancova_rows)

    @cached_property
    def models(self) -> TableType | None:
        """A row for each subgroup, outcome, group and model of `nested_models`.

        It is None with `focal` or `random`.

        Columns:
            model, group: The model's letter, A to D, and the group's label.
            intercept, slope, intercept_stderr, slope_stderr: With one error variance. Such errors
                would ignore clusters, so with `cluster` they are missing.
            sse, ssr, df: The residual and regression sums of squares, and the former's df.
            deviance: For yes/no outcomes and counts, in place of `sse` and `ssr`.
        """
        return table_of(self._findings, tabulation.models_rows)

    @cached_property
    def differences(self) -> TableType | None:
        """A row for each subgroup, outcome, pair and point of `at`; None without `at`.

        Columns:
            contrast, group, reference: As in `pairs`.
            <field>: The fields of `Effect`, for one point and one pair at a time.
            simultaneous_pvalue, simultaneous_low, simultaneous_high: These hold over the family
                that `simultaneous` names.
            simultaneous_status: Theirs. A point outside `within` is "invalid input".
            family_pvalue, family_low, family_high: These hold over the pairs at this point, as
                in `pairs`.
            ratio, ratio_low, ratio_high: The difference as a ratio.
        """
        return table_of(self._findings, tabulation.differences_rows)

    @cached_property
    def predictions(self) -> TableType | None:
        """A row for each subgroup, outcome, group and point of `at`, as `predict` gives it.

        None without `at`, with `focal`, and for survival times.

        Columns:
            group, at, status: The group's label, the point, and whether its line is known there.
            estimate, stderr, df, low, high: The line's height, with any controls at their means.
            mean, mean_low, mean_high: Outside the Gaussian family, the same on y's own scale.
        """
        return table_of(self._findings, tabulation.predictions_rows)

    @cached_property
    def regions(self) -> TableType | None:
        """A row for each stretch of x in which a pair differs; None with several covariates.

        Columns:
            contrast, group, reference: As in `pairs`.
            simultaneous: Whether it holds over the family that `simultaneous` names, or for one x.
            low, high: Its edges, cut to the range of the pair's data.
            sign: +1 where `group` is higher, and -1 where `reference` is.
        """
        return table_of(self._findings, tabulation.regions_rows)

    @cached_property
    def overall(self) -> TableType | None:
        """A row for each outcome, pair and effect, pooled over subgroups; None without `by`.

        Under `by_each` each split is pooled apart, and `by` names it. The effect in all the rows
        together is the first row of `table`. A subgroup whose label is missing is no level, and is
        counted among those skipped.

        Columns:
            contrast, group, reference: As in `pairs`.
            effect: The effect's name.
            <field>: The fields of `PooledEffect`. Each gap is at its subgroup's own x, so it can
                vary among identical lines. Its shrunken estimates are in `pairs`.
            ratio, ratio_low, ratio_high: The pooled effect as a ratio.
        """
        has_splits = bool(self._findings.roles.splits)
        return table_of(self._findings, tabulation.overall_rows, n_keys=int(has_splits))

    @cached_property
    def residuals(self) -> TableType:
        """A row for each row used and each outcome, from the separate lines.

        They are R's, and so assume one error variance. A group with no line has none. For yes/no
        outcomes and counts, `fitted` is the probability or the mean count, and `residual` is the
        deviance residual. A lognormal outcome's are in logs. A mixed model's are lme4's: `fitted`
        includes the cluster's predicted effects, and `studentized` uses the variance of all rows.

        Columns:
            position, group: The row's place in the input, counting from 0, and its group.
            fitted, residual: Its line's value, with its own controls, and y less that.
            studentized: The residual in standard errors from the other rows, as `rstudent`.
            leverage: How far the row's own y decides its fitted value, as `hatvalues`.
            cooks_distance: How far the fit moves without it, as `cooks.distance`.
        """
        return table_of(self._findings, tabulation.residuals_rows)

    @cached_property
    def warnings(self) -> TableType:
        """A row for each warning about each subgroup and outcome. The report has the same ones.

        Columns:
            outcome: Its name, even if there is only one.
            kind: "curvature", "dependence", "outlier", "discrete_outcome", "coded_control",
                "skewed_outcome", "long_tailed_x", "few_df", "few_clusters",
                "extrapolation", "dropped_rows", "missing_result", "missing_test", "low_precision",
                "lost_resamples", "empty_cell", "numeric_group", "small_subgroups",
                "shared_clusters", "rows_set_aside", "changing_hazards" or "unequal_slopes". Under a
                covariance that you name, also "unequal_variances", "overdispersion",
                "random_slopes", "reused_labels" or "undercoverage". More may be added.
            message: What was seen, and what mends it.
        """
        return tabulation.warnings_table(self._findings, listing(self._cautions))

    @property
    def groups(self) -> tuple[Label, ...]:
        """The groups' labels in the order of their codes. The reference is first."""
        return tuple(self._findings.first.naming.line_labels)

    @cached_property
    def fit(self) -> Fit:
        """A float64 `Fit` with one dataset for each row of `table`, for the array functions.

        Its controls are the numeric ones, and then each factor's levels, against the first.
        """
        fit = self._findings.stacked(partial(_whole_fit, self._findings.n_datasets == 1))
        return jax.tree.map(lambda leaf: np.broadcast_to(leaf, leaf.shape), fit)  # Read-only views

    def plot(self, *, ax: "Panels | None" = None) -> "Panels":
        """Draw the plots of `jaxreg.plot` that suit this analysis.

        One dataset gets its lines and each pair's difference, many get a forest, and over 40
        outcomes a volcano. Under `by_each`, up to four outcomes and pairs get a trial's forest.

        Args:
            ax: Axes to draw on, one for each panel. The default is a new figure.

        Returns:
            The axes. For two groups' lines and difference, both; for more groups, those of the
            lines, whose `figure` has the rest.
        """
        from jaxreg.plot._choice import fitting_plot  # matplotlib is optional

        return fitting_plot(self, ax)

    def to_html(self) -> str:
        """The report with its figures, as one page that loads nothing and has no scripts.

        Save it as UTF-8. Without matplotlib it has no figures, and says so.
        """
        try:
            from jaxreg.plot._choice import pictures
        except ModuleNotFoundError as error:
            if error.name != "matplotlib":
                raise
            return as_page([*self._report, NO_FIGURES], [])
        return as_page(self._report, [Picture(*picture) for picture in pictures(self)])

    @property
    def _cautions(self) -> list[Caution]:
        return all_cautions(self._findings)

    @cached_property
    def _report(self) -> list[Block]:
        kind = single if self._findings.n_datasets == 1 else digest
        return list(kind.report(self._findings, self._cautions))

    def __getstate__(self) -> dict[str, Combined]:
        """The tables and the report are made again from this."""
        return {"_findings": self._findings}

    def __repr__(self) -> str:
        return as_text(self._report)

    def _repr_html_(self) -> str:
        return as_html(self._report)


def _whole_fit(is_alone: bool, findings: Findings) -> Fit:
    """With the controls' moments, and for one dataset of modest size with Alvord's other models."""
    study, fit = findings.study, findings.fit
    if is_alone and study.n_rows <= _MOST_ROWS_NESTED and study.spec.traits.misfit:
        fit = fit._replace(_state=study.with_nested_models.state)
    if study.factors:  # The model has each factor's first level last.
        place = np.arange(len(study.controls))
        for name in study.factors:
            is_level = np.array([control == name for control in study.controls])
            place[is_level] = place[is_level][::-1]
        slope, stderr = take((fit.adjust_slope, fit.adjust_stderr), np.s_[:, place])
        fit = fit._replace(adjust_slope=slope, adjust_stderr=stderr)
    controls = study.control_moments
    return with_controls(fit, controls and controls.for_each())
