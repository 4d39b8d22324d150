"""The paragraph on the methods that ends a report, in words that could stand in a paper."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from jaxreg import __version__
from jaxreg._across.multiplicity import METHODS
from jaxreg._core.status import has_numbers
from jaxreg._core.text import (
    confidence,
    counted,
    label_text,
    listed,
    number,
    option,
    position,
    some_of,
)
from jaxreg._fitting.covariance.solution import Prior
from jaxreg._report import mixed, questions, survival, wording
from jaxreg._study.combined import NAMED_OUTCOMES, Combined


def paragraph(combined: Combined) -> str:
    level = confidence(combined.options.alpha)
    sentences = [
        *_model(combined),
        *mixed.method(combined),
        *survival.method(combined),
        *_family(combined),
        *_knots(combined),
        *_rows(combined),
        f"Tests and {level} intervals {_errors(combined)}.",
        *_effects(combined),
        *questions.method(combined),
        *_multiplicity(combined),
        *_further_statistics(combined),
        f"The analysis used jaxreg {__version__}.",
    ]
    return " ".join(sentences)


def _model(combined: Combined) -> Iterator[str]:
    roles, study, naming = combined.roles, combined.first.study, combined.first.naming
    y = wording.outcomes_text(combined)
    if len(roles.y) > NAMED_OUTCOMES:
        y = f"the log of each of {y}" if study.spec.family == "lognormal" else f"each of {y}"
    model = f"We regressed {y} on {naming.regressors(combined.x_text(study.spec.curve == 'log'))}"
    is_linear_mixed = study.spec.is_mixed and study.spec.traits.is_linear
    model += ", in a linear mixed model" if is_linear_mixed else f", by {naming.method}"
    if roles.weights is not None:
        model += f" weighted by {label_text(roles.weights)}"
    if roles.splits:
        splits = listed(split.name for split in combined.splits)
        model += f", in the whole table and in each level of {splits}"
    elif roles.by:
        model += f", separately for each {listed(roles.by)}"
    yield f"{model}."

    factors = [name for name in roles.adjust if name in study.factors]
    slopes = [name for name in roles.adjust if name not in factors]
    terms = []
    if slopes:
        terms.append(f"a slope on {'each of ' if len(slopes) > 1 else ''}{listed(slopes)}")
    if factors:
        terms.append(f"an effect for each level of {listed(factors)}")
    if terms:
        yield f"{naming.sharing_controls} {', and '.join(terms)}."
    if not (roles.absorb and study.spec.traits.is_linear):
        return
    yield f"A fixed effect for each level of {listed(roles.absorb)} was absorbed."
    if study.spec.covariance == "CR1":
        yield (
            "The small-sample correction counts neither levels that nest in the clusters, nor rows "
            f"that are alone in their level of {label_text(roles.absorb[0])}."
        )


def _family(combined: Combined) -> Iterator[str]:
    study, theta = combined.first.study, combined.first.fit.theta
    if (
        study.spec.family == "binomial"
        and not study.has_trials
        and len(combined.roles.y) > NAMED_OUTCOMES
    ):
        events = {label_text(study.events.get(y, 1)) for y in combined.roles.y}
        yield f"The event was the label {some_of(sorted(events))}."
    if theta is None:
        return
    if combined.n_datasets > 1:
        yield "Each model's theta was estimated by maximum likelihood, and then taken as known."
    elif theta[0] == np.inf:
        yield "The counts varied no more than Poisson's, so theta was infinite."
    elif theta[0] > 0:
        yield (
            f"Theta, in the variance mean + mean^2 / theta, was {number(theta[0], 3)} by "
            "maximum likelihood, and was then taken as known."
        )


def _knots(combined: Combined) -> Iterator[str]:
    study, x = combined.first.study, listed(combined.roles.x)
    if study.spec.curve != "spline":
        return
    every, (knots, whole) = combined.stacked(lambda own: own.fit.knots), study.knots_of(0)
    count = counted(len(knots), "interior knot")
    if combined.n_datasets > 1 and not (np.asarray(every)[:, 1:-1] == knots).all():
        whose = "model" if combined.roles.own_x else "subgroup"
        yield f"The splines had {count}, at quantiles of each {whose}'s {x}."
    elif np.isfinite([*knots, whole.low, whole.high]).all():
        yield f"The splines had {count}, at {x} = {listed(position(k, whole) for k in knots)}."


def _rows(combined: Combined) -> Iterator[str]:
    study, roles = combined.first.study, combined.roles
    if study.left_out is not None:
        yield study.left_out.sentence
    counts = combined.stacked(lambda findings: np.sum(findings.fit.count, -1, np.int64))
    used = counts.reshape(-1, len(roles.y))[: len(study.subgroups)].sum(0)
    causes = ["a missing value"]
    if roles.weights is not None:
        causes.append("a weight that is not positive")
    if roles.size is not None:
        causes.append(f"a 0 in {label_text(roles.size)}")
    if any(findings.study.set_aside for _, findings in combined.parts):
        causes.append("a control's level in which the outcome never varies")
    n_dropped = study.n_rows - used.max()
    lost = f"{n_dropped:,} dropped for {' or '.join(causes)}" if n_dropped else "none dropped"
    yield f"{counted(used.max(), 'row')} used, {lost}."
    if n_fewer := (used < used.max()).sum():
        verb = "has" if n_fewer == 1 else "have"
        yield f"Each outcome keeps its own rows: {n_fewer:,} {verb} fewer, down to {used.min():,}."
    if study.engine is not None and study.engine.read_whole_for is None:
        yield f"The sums were computed over every row by {study.engine.name}."
    units, named = {"date": "days since 1970-01-01 (UTC)", "duration": "days"}, defaultdict(list)
    for name, kind in study.times.items():
        named[kind].append(name)
    for kind, names in named.items():
        yield f"{listed(names)} {'is' if len(names) == 1 else 'are'} measured in {units[kind]}."


def _errors(combined: Combined) -> str:
    findings = combined.first
    spec, covariance = findings.study.spec, findings.study.spec.covariance
    if (prior := findings.study.state.prior) is not None:
        return _moderated(prior.lines)
    match covariance:
        case "robust":
            return (
                "use HC2 errors, on Bell and McCaffrey's (2002) df or Welch's if fewer, and trace "
                "tests of joint hypotheses"
            )
        case "pooled" if spec.traits.has_error_variance:
            return "assume independent errors with one variance"
        case "pooled" if spec.is_mixed:
            return "are Wald's, and assume normal random intercepts and the family's own variance"
        case "pooled" if spec.family == "cox":
            return "are Wald's, and assume independent rows"
        case "pooled":
            return "are Wald's, and assume independent rows with the family's own variance"
        case "separate":
            return "allow each group its own error variance, on Welch's degrees of freedom"
        case "REML":
            return (
                "assume normal random effects and one residual variance, and are on "
                "Satterthwaite's degrees of freedom, which joint tests pool by Fai and Cornelius's "
                "(1996) rule"
            )
    if (counts := findings.fit.n_clusters) is None:
        return f"use heteroskedasticity-consistent ({covariance}) standard errors"
    kind, df = "sandwich", "one degree of freedom fewer than the clusters"
    if covariance == "CR3":
        kind, df = spec.traits.jackknife, "df from the clusters' shares"
    clusters = "" if combined.n_datasets > 1 else f" ({counted(counts[0], 'cluster')})"
    return (
        f"use {kind} ({covariance}) errors clustered by "
        f"{label_text(findings.study.roles.cluster)}{clusters}, on {df}"
    )


def _moderated(prior: Prior) -> str:
    how = "moderated over the outcomes by Smyth's (2004) empirical Bayes"
    if prior.of_groups is not None:
        return f"allow each group its own error variance, {how}, on Welch's degrees of freedom"
    df = np.asarray(prior.df)
    gain = f" (prior df {number(df[0], 3)})" if df.min() == df.max() else ""
    return f"assume independent errors with one variance for each outcome, {how}{gain}"


def _effects(combined: Combined) -> Iterator[str]:
    """Only those that the report gives, with their sources."""
    findings, options, x = combined.first, combined.options, listed(combined.roles.x)
    spec, is_single = findings.study.spec, combined.n_datasets == 1
    if options.is_parallel:
        yield (
            "Each term was tested given all the others (type III), and a second model tested that "
            f"the {findings.naming.line}s are parallel."
        )
        return
    if combined.roles.crossed:
        yield "The factors' Wald tests weight all cells equally, as type III tests do."
    if not (has_numbers(findings.pair_status) & findings.overlaps).any():
        return
    if findings.leading_effect == "average_distance" and not spec.is_curve:
        yield f"The average distance is the gap at the mean {x} (Rogosa 1980)."
    elif findings.leading_effect == "average_distance":
        yield "The average distance is the mean gap over the rows."
    if "response_distance" in findings and is_single and not options.has_chosen_points:
        over = " over the rows and the random intercepts" if spec.is_mixed else ""
        yield (
            f"On the outcome's own scale it averages predictions{over}, with a delta-method error."
        )
    if "region" not in findings or not (is_single or has_regions(combined)):
        return
    family = wording.family_text(findings, x, 0 if is_single else None)
    regions = f"Johnson-Neyman regions hold for {family}"
    if options.request.over_x and spec.bends:
        regions += ", by Hotelling's tube formula"
    elif options.request.over_x and options.within is None and not spec.is_curve:
        regions += " (Potthoff 1964)"
    yield f"{regions}."
    if len(findings.study.subgroups) > 1:
        yield "They do not allow for the number of subgroups."


def has_regions(combined: Combined) -> bool:
    """Whether a digest says where in each dataset the two groups differ."""
    findings = combined.first
    is_average = findings.leading_effect == "average_distance"
    return (
        is_average
        and "region" in findings
        and combined.options.is_one_pair
        and not combined.roles.splits
    )


def _multiplicity(combined: Combined) -> Iterator[str]:
    roles, options, method = combined.roles, combined.options, combined.options.pair_method
    if combined.n_datasets == 1:
        if method:
            name = "the Tukey-Kramer method" if method == "Tukey" else f"{method}'s method"
            yield f"Each effect's pairs were adjusted by {name}."
        return
    families = {"subgroups": roles.by, "outcomes": len(roles.y) > 1, "pairs": method}
    over = listed(name for name, has_several in families.items() if has_several)
    correction = METHODS[options.correction]
    yield f"P-values had the {correction} adjustment over all {over}, and intervals had none."
    if roles.splits:
        yield "Interactions are by Cochran's Q on the levels' estimates, adjusted among themselves."
    if combined.first.is_pooled:
        yield "Overall effects are random-effects means, by REML with Knapp-Hartung intervals."
    lacks_label = any(findings.study.lacks_label.any() for _, findings in combined.parts)
    if lacks_label and (roles.splits or combined.first.is_pooled):
        yield "Only the known levels are compared and pooled, and not (missing)."


def _further_statistics(combined: Combined) -> Iterator[str]:
    options, spec = combined.options, combined.first.study.spec
    if "potthoff" in options.optional:
        yield (
            "Potthoff's (1962) tests compare the groups by ranks. That of intercepts is about "
            "their means only if the errors are symmetric, or alike in both groups."
        )
    if "potency" in options.optional:
        what = "potency and the ED50 are" if spec.family == "binomial" else "potency is"
        yield f"The relative {what} from parallel lines, with Fieller's limits for one at a time."
    if "bootstrap" not in options.optional:
        return
    method = "BCa" if options.interval == "bca" else options.interval
    resamples = f"{options.n_resamples:,} {options.scheme} resamples"
    if spec.is_clustered:
        resamples += " of whole clusters"
    if method == "studentized":
        resamples += f", with {spec.covariance} errors"
    every = [each.result for _, findings in combined.parts for each in findings if each.beside]
    lost = max(own.n_degenerate[has_numbers(own.status)].max(initial=0) for own in every)
    ending = (
        f"up to {lost:,} could not be fitted and were left out" if lost else "none was degenerate"
    )
    resamples += f" (seed {options.seed})"
    yield f"The bootstrap's {method} intervals are from {resamples}; {ending}."


def limits_of_checks(combined: Combined) -> Iterator[str]:
    """What was read of a lazy table, and what the checks read if that was a sample."""
    study, roles, limits = combined.first.study, combined.roles, []
    if study.engine is not None and (reason := study.engine.read_whole_for) is not None:
        columns = counted(len(roles.columns), "column")
        yield f"{reason} needs every row, so {columns} were read from {study.engine.name}."
    samples = [findings.checked.sample for _, findings in combined.parts if findings.checked.sample]
    if sizes := [sample.rows.size for sample in samples if not sample.has_every_row]:
        up_to = "up to " if len(set(sizes)) > 1 else ""
        limits.append(f"{up_to}{max(sizes):,} of the {study.n_rows:,} rows")
    n_read = sum(sample.n_datasets for sample in samples)
    if samples and n_read < combined.n_datasets:
        kinds = {"subgroups": bool(roles.by), "outcomes": len(roles.y) > 1}
        units = listed(kind for kind, has_several in kinds.items() if has_several)
        limits.append(f"{n_read:,} of the {combined.n_datasets:,} {units}")
    if limits:
        yield f"The checks of the residuals read a seeded sample: {', for '.join(limits)}."
    if study.is_sampled and not study.spec.is_clustered:
        yield f"A sample can miss repeated measures. If there are any, use {option('cluster')}."
