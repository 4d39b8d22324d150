"""The command's flags."""

import copy
import functools
import io
import shlex
import sys
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar, get_args

import click

from jaxreg import __version__
from jaxreg._cli import interrupts
from jaxreg._core import choices
from jaxreg._files.hints import ShapeError

F = TypeVar("F", bound=Callable[..., int | None])
_LITERAL: dict[str, Any] = {"windows_expand_args": False}
"""On Windows, click would expand data[1].csv and * as patterns."""
_FILE = click.Path(path_type=Path)


def _choice(*names: str) -> click.Choice:
    return click.Choice(names)


def _repeatable(parameter: click.Parameter) -> click.Parameter:
    twin = copy.copy(parameter)
    twin.multiple = isinstance(parameter, click.Option)
    return twin


class _Grouped(click.Command):
    """Its help lists the options under their purposes, and it lets no value go unused."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Left to itself, click would keep only the last value of a flag that takes one."""
        single = [p for p in self.params if isinstance(p, click.Option) and not p.multiple]
        listing = click.Command(None, params=list(map(_repeatable, self.params)))
        given, _, _ = listing.make_parser(ctx).parse_args(list(args))
        for flag in single:
            values = given.get(flag.name or "")
            if isinstance(values, list) and len(values := list(dict.fromkeys(values))) > 1:
                name, mend = "/".join(flag.opts + flag.secondary_opts), "Give just one."
                if flag.name == "cluster":
                    mend = (
                        "Errors are clustered one way only. Cluster by the one whose rows are "
                        "most alike, and give the other to --absorb, or with --random to --factor."
                    )
                raise click.UsageError(
                    f"{name} takes one value, and got {' and '.join(map(repr, values))}. {mend}"
                )
        return super().parse_args(ctx, args)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        records = defaultdict(list)
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                records[getattr(parameter, "purpose", "Help")].append(record)
        for purpose, rows in records.items():
            with formatter.section(purpose):
                formatter.write_dl(rows)


def _flags(*options: Callable[[F], F]) -> Callable[[F], F]:
    """Several options as one decorator."""
    return lambda function: functools.reduce(lambda f, add: add(f), reversed(options), function)


def _for(purpose: str, *options: Callable[[F], F]) -> Callable[[F], F]:
    """Several options under one heading of the help."""

    def decorate(function: F) -> F:
        n_earlier = len(getattr(function, "__click_params__", ()))
        for parameter in vars(_flags(*options)(function))["__click_params__"][n_earlier:]:
            parameter.purpose = purpose
        return function

    return decorate


def _columns(flag: str, help: str) -> Callable[[F], F]:
    return click.option(flag, multiple=True, metavar="COLUMN", help=help)


def _patterns(flag: str, what: str) -> Callable[[F], F]:
    text = f"{what} whose names fit a pattern, such as 'gene_*'. Repeatable."
    return click.option(flag, multiple=True, metavar="PATTERN", help=text)


_ENGINE = click.option(
    "--engine",
    type=_choice(*get_args(choices.Engine)),
    default="auto",
    help="Evaluate with NumPy, or compile with XLA. [default: whichever answers sooner]",
)
_OUTCOMES = _flags(
    _columns("--y", "The outcome. Repeat for several."), _patterns("--y-pattern", "Outcomes")
)
_REFERENCE = click.option(
    "--reference", metavar="LABEL", help="The group that is subtracted. [default: the first]"
)
_CONTROLS = _flags(
    _columns("--adjust", "A control variable. Repeatable."),
    _columns("--factor", "A control whose numbers are labels. Repeatable."),
)
_DEVICE = click.option(
    "--device", metavar="NAME", help="cpu, gpu, tpu or gpu:1. [default: JAX's choice]"
)
_RUNNING = _flags(
    _DEVICE,
    click.option(
        "--precision",
        type=_choice(*get_args(choices.Precision)),
        help="[default: float64 if the device has it]",
    ),
    click.option("--progress/--no-progress", default=None, help="[default: on a terminal]"),
)
_OUTPUT = click.option("--output", type=_FILE, help="Write a table: .csv, .json or .parquet.")
_READING = _flags(
    click.option(
        "--where",
        metavar="CONDITION",
        help="Keep the rows that meet a condition in SQL, such as 'dose > 0'.",
    ),
    click.option(
        "--samples",
        metavar="FILE",
        help="A sheet with a row for each sample, if the main file has its variables in rows.",
    ),
    click.option("--sheet", metavar="NAME", help="The workbook's sheet."),
    click.option(
        "--skip-rows",
        type=click.IntRange(0),
        default=0,
        metavar="N",
        help="Pass over the first N lines, above the header.",
    ),
    click.option("--encoding", metavar="NAME", help="The text encoding, such as cp1251."),
    click.option("--delimiter", metavar="CHARACTER", help='The field separator, "tab" or "space".'),
    click.option("--decimal", type=_choice("point", "comma"), help="The decimal mark."),
    click.option(
        "--dates", type=_choice("dmy", "mdy", "ymd"), help="The order of day, month and year."
    ),
    click.option(
        "--missing",
        multiple=True,
        metavar="TEXT",
        help=(
            "What marks a missing value, besides a blank. Repeatable. [default: NA, N/A, ., #N/A, "
            "NaN, NULL]"
        ),
    ),
    click.option(
        "--similar-labels",
        type=_choice("merge", "keep"),
        help="For labels that differ only in case or spaces.",
    ),
    click.option(
        "--summary-rows",
        type=_choice("drop", "keep"),
        help="For rows that may be totals or means of the others.",
    ),
)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, message="jaxreg %(version)s")
def command() -> None:
    """Compare regression lines between groups."""


@command.command(cls=_Grouped, short_help="Compare the groups' lines in a file.")
@click.argument("file")
@_for(
    "Columns",
    click.option(
        "--formula",
        metavar="TEXT",
        help="Such as 'y ~ x * group + age', in place of --y, --x, --group, --focal and --adjust.",
    ),
    _OUTCOMES,
    _columns("--x", "The covariate. Repeat for several."),
    click.option(
        "--x-per-outcome", is_flag=True, help="Pair each --y with the --x in the same place."
    ),
    _columns(
        "--group", "The groups to compare. Repeat to cross factors, with the one to compare last."
    ),
    click.option(
        "--focal",
        metavar="COLUMN",
        help="In place of groups, a quantity whose effect may change with x.",
    ),
    _REFERENCE,
    _columns("--by", "Analyse each subgroup apart. Repeatable."),
    _columns(
        "--by-each",
        "One way to split the table, with a test of interaction. Repeatable; sex,age is one split.",
    ),
    _CONTROLS,
    _columns("--absorb", "A factor of any size to take out, such as subjects. Repeatable."),
    click.option("--weights", metavar="COLUMN", help="Weights, as in weighted least squares."),
)
@_for(
    "Yes/no outcomes, counts, ratios and survival",
    click.option(
        "--family",
        type=_choice(*get_args(choices.Family)),
        help="The distribution of y. [default: gaussian]",
    ),
    click.option(
        "--link", type=_choice("logit", "probit"), help="For the binomial. [default: logit]"
    ),
    click.option("--trials", metavar="COLUMN", help="How many trials y counts the successes of."),
    click.option("--exposure", metavar="COLUMN", help="The time or area in which y was counted."),
    click.option("--observed", metavar="COLUMN", help="For cox: 1 for an event, 0 if censored."),
    click.option(
        "--event", metavar="LABEL", help="The label that counts as 1. [default: the later]"
    ),
)
@_for(
    "Curves",
    click.option(
        "--curve",
        type=_choice(*get_args(choices.CurveKind)),
        help="Each group's shape in x. A spline is a natural cubic one. [default: line]",
    ),
    click.option(
        "--knots",
        metavar="N|X,X...",
        help="How many interior knots a spline has, or their values: 2.0 is one. [default: 3]",
    ),
)
@_for(
    "Standard errors",
    click.option("--cluster", metavar="COLUMN", help="Rows with one label here may be correlated."),
    click.option(
        "--random",
        type=_choice(*get_args(choices.Random)),
        help="A mixed model, with these random effects for each cluster.",
    ),
    click.option(
        "--covariance",
        type=_choice(*get_args(choices.Covariance)),
        help="The default allows unequal variances; pooled is the textbook's. [default: robust]",
    ),
    click.option(
        "--shrink-variances",
        is_flag=True,
        help="Let many outcomes borrow their variances, as in limma.",
    ),
)
@_for(
    "Comparisons",
    click.option(
        "--parallel", is_flag=True, help="Lead with the classic ANCOVA table and adjusted means."
    ),
    click.option("--alpha", default=0.05, show_default=True, help="The significance level."),
    click.option(
        "--pairs",
        type=_choice(*get_args(choices.WhichPairs)),
        help="All pairs (Tukey), or each group against the reference (Dunnett). [default: all]",
    ),
    click.option(
        "--alternative",
        type=_choice(*get_args(choices.Alternative)),
        help="Test that each group is below or above the reference. [default: two-sided]",
    ),
    click.option(
        "--margin",
        multiple=True,
        metavar="EFFECT=SIZE|LOW,HIGH",
        help="Test for equivalence, as slope_difference=0.1 does for parallel lines. Repeatable.",
    ),
    click.option(
        "--contrast",
        multiple=True,
        metavar="LABEL=WEIGHT",
        help="A group's weight in a planned contrast, such as low=1/2. Repeat for each.",
    ),
    click.option(
        "--at",
        multiple=True,
        metavar="X[,X...]",
        help="Estimate the difference at this point. Repeatable.",
    ),
    click.option(
        "--simultaneous",
        type=_choice("all", "x", "pairs", "tukey", "dunnett"),
        default="all",
        help="What regions and bands hold over. [default: all]",
    ),
    click.option(
        "--within", metavar="LOW,HIGH|observed", help="Make them exact over this range of x."
    ),
    click.option(
        "--correction",
        type=_choice(*get_args(choices.Correction)),
        help="For p-values over subgroups and outcomes. [default: holm]",
    ),
)
@_for(
    "More statistics",
    click.option("--linearity", is_flag=True, help="Test for curvature."),
    click.option("--tally", is_flag=True, help="Count the observed points in the region."),
    click.option("--potthoff", is_flag=True, help="Add Potthoff's tests for unequal variances."),
    click.option("--potency", is_flag=True, help="Add the relative potency, and any ED50."),
    click.option(
        "--bootstrap", type=int, metavar="N", help="Add bootstrap intervals from N resamples."
    ),
    click.option(
        "--scheme",
        type=_choice(*get_args(choices.Scheme)),
        help="For the bootstrap. [default: pairs]",
    ),
    click.option(
        "--interval",
        type=_choice(*get_args(choices.Interval)),
        help="For the bootstrap. [default: studentized]",
    ),
    click.option(
        "--seed",
        type=click.IntRange(0, 2**31 - 1),
        metavar="N",
        help="For random draws. [default: 0]",
    ),
)
@_for(
    "Writing",
    click.option("--report", type=_FILE, help="Write the report and figures as one page: .html."),
    click.option("--plot", type=_FILE, help="Write a figure: .png, .pdf or .svg."),
    _OUTPUT,
    click.option(
        "--table",
        type=_choice(
            "table",
            "pairs",
            "lines",
            "models",
            "differences",
            "predictions",
            "regions",
            "terms",
            "ancova",
            "overall",
            "residuals",
            "warnings",
        ),
        default="table",
        help="Which table to write. [default: table]",
    ),
)
@_for(
    "Reading",
    click.option(
        "--stack",
        multiple=True,
        metavar="PATTERN",
        help="Turn columns such as 'bdi_*' into rows, with their numbers as --x. Repeatable.",
    ),
    click.option("--into", multiple=True, metavar="NAME", help="What to call the stacked values."),
    _READING,
)
@_for("Running", _RUNNING, _ENGINE)
def compare(**flags: Any) -> None:
    """Compare the groups' lines in FILE, or - for standard input.

    It may be delimited text, a workbook, Parquet, Feather, JSON, or from SPSS, Stata or SAS, and it
    may be compressed. Parquet and Feather may be any size; the others up to 512 MiB. A folder or a
    quoted pattern of Parquet files is one table.

    \b
    Example:
      jaxreg compare whiteside.csv --y gas --x temperature --group insulation --report gas.html
    """
    interrupts.import_polars()
    from jaxreg._cli.actions import compare

    compare(**flags)


@command.command(cls=_Grouped, short_help="Test every pair of columns in a file.")
@click.argument("file")
@_for(
    "Columns",
    _columns("--x", "A covariate. Repeat for several."),
    _patterns("--x-pattern", "Covariates"),
    _OUTCOMES,
    click.option("--group", required=True, metavar="COLUMN", help="The groups to compare."),
    _REFERENCE,
    _CONTROLS,
)
@_for(
    "Results",
    click.option(
        "--test",
        type=_choice(*get_args(choices.Hypothesis)),
        default="equal_slopes",
        help="[default: equal_slopes]",
    ),
    click.option("--top", default=1000, show_default=True, help="How many pairs to keep."),
    click.option(
        "--best-per", type=_choice("x", "y"), help="Keep one pair for each, in place of --top."
    ),
    click.option(
        "--correction", type=_choice("holm", "bh"), default="holm", help="[default: holm]"
    ),
    click.option(
        "--covariance",
        type=_choice("robust", "pooled", "separate"),
        default="robust",
        help="Any error variances, one for all rows, or one for each group. [default: robust]",
    ),
    _OUTPUT,
)
@_for("Reading", _READING)
@_for("Running", _RUNNING)
def screen(**flags: Any) -> None:
    """Compare two groups' lines for every x against every y in FILE, and keep the strongest pairs.

    Without --y or --y-pattern, each x is the outcome of every other. FILE is as for compare.

    \b
    Example:
      jaxreg screen leukemia.csv --x-pattern '*_at' --group lineage --output pairs.csv
    """
    interrupts.import_polars()
    from jaxreg._cli.actions import screen

    screen(**flags)


@command.command(cls=_Grouped)
@_for("Running", _ENGINE)
def demo(engine: choices.Engine) -> None:
    """Compare boys and girls in 160 schools."""
    interrupts.import_polars()
    from jaxreg._cli.actions import demo

    demo(engine)


@command.command(cls=_Grouped)
@_for("Running", _DEVICE)
def check(device: str | None) -> int:
    """Check the papers' numbers on this machine."""
    from jaxreg._self_check import self_check

    result = self_check(device=device)
    print(result)
    return 0 if result.passed else 1


def run(arguments: Sequence[str] | None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):  # A narrow console must not lose the report.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return command.main(arguments, "jaxreg", standalone_mode=False, **_LITERAL) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
        return 0
    except click.ClickException as error:
        raise ValueError(error.format_message()) from None
    except ShapeError as error:
        typed = sys.argv[1:] if arguments is None else arguments
        if error.flags[0] == "--stack" and (typed[0] == "screen" or "--samples" in typed):
            raise
        raise ValueError(f"{error} Run: {shlex.join(['jaxreg', *typed, *error.flags])}") from None
    except click.Abort:
        return 130
