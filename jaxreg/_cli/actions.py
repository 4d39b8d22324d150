"""What the commands on tables do: a thin layer over `analyze` and `screen`."""

import contextlib
import csv
import datetime
import io
import os
import sys
import warnings
from fractions import Fraction
from pathlib import Path
from typing import Any

import jax
import polars as pl
from narwhals.exceptions import NarwhalsError

from jaxreg import datasets
from jaxreg._across.screening.screen import MAX_TOP
from jaxreg._analysis.analyze import Place, analyze
from jaxreg._analysis.result import Analysis
from jaxreg._cli import cache, inputs, interrupts
from jaxreg._cli.inputs import Flags, note
from jaxreg._core import checks
from jaxreg._core.choices import Engine
from jaxreg._core.settings import set_to
from jaxreg._core.text import names_flags
from jaxreg._files import writing
from jaxreg._files.dates import as_durations
from jaxreg._files.reading import in_memory
from jaxreg._report.causes import why_no_estimate
from jaxreg._report.document import as_text
from jaxreg._report.screening import screen_report
from jaxreg._runtime.devices import choose_backend
from jaxreg._runtime.engine import engine as using_engine
from jaxreg._study.combined import findings_of
from jaxreg._study.missing import why_no_rows
from jaxreg._study.screening import ScreenOptions, screen_table
from jaxreg._tables.roles import Roles


def _number_or_date(text: str) -> Place:
    with contextlib.suppress(ValueError):
        return float(text)
    if (duration := as_durations(pl.Series([text.strip()]))[0]) is not None:
        return duration
    return datetime.datetime.fromisoformat(text.strip())


def _numbers(flag: str, text: str, count: int) -> tuple[Place, ...]:
    with contextlib.suppress(ValueError):
        if len(numbers := tuple(map(_number_or_date, text.split(",")))) == count:
            return numbers
    wanted = "one number" if count == 1 else f"{count} numbers separated by commas"
    raise ValueError(f"{flag} takes {wanted}, with any date as 2024-01-31; got {text!r}.")


def _knots(text: str | None) -> int | tuple[Place, ...] | None:
    if text is None or text.strip().isdecimal():
        return None if text is None else int(text)
    return _numbers("--knots", text, text.count(",") + 1)


def _print(text: object) -> None:
    """A reader that has closed the pipe, as `head` does, must not stop the files being written."""
    try:
        print(text, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _require(flags: Flags, role: str) -> None:
    if not (flags[role] or flags[f"{role}_pattern"]):
        raise ValueError(f"Missing option '--{role}', or '--{role}-pattern'.")


def _plot_bytes(analysis: Analysis, path: Path) -> bytes:
    from matplotlib import pyplot

    with (
        warnings.catch_warnings(record=True) as caught,
        pyplot.rc_context({"svg.fonttype": "none", "pdf.fonttype": 42}),
    ):
        warnings.simplefilter("always")
        analysis.plot()
        pyplot.savefig(file := io.BytesIO(), format=path.suffix[1:].lower(), dpi=300)
        pyplot.close()
    if any("Glyph" in str(warning.message) for warning in caught):
        note("No installed font has all the labels' letters. Install one, or plot to .svg.")
    return file.getvalue()


def _write(files: dict[Path, bytes]) -> None:
    with interrupts.last_step() as ignore_interrupts:
        writing.write_all(files, ignore_interrupts)


def _pairs_of(flag: str, given: tuple[str, ...], example: str) -> dict[str, Any] | None:
    """From NAME=NUMBER or NAME=NUMBER,NUMBER. A number may be a fraction."""
    found: dict[str, Any] = {}
    for text in given:
        name, _, value = text.rpartition("=")
        try:
            first, *rest = (float(Fraction(n) if "/" in n else n) for n in value.split(","))
        except (ValueError, ZeroDivisionError):
            name = ""
        if not name or name in found:
            raise ValueError(f"{flag} takes each name once, as in {example}; got {text!r}.")
        found[name] = (first, *rest) if rest else first
    return found or None


def _n_covariates(flags: Flags, point: str = "") -> int:
    """A formula's are known only once the table is read, and a point is checked then."""
    if flags["formula"] is not None:
        return point.count(",") + 1
    return 1 if flags["x_per_outcome"] else len(flags["x"])


def _check_columns(flags: Flags, table: str, has_points: bool) -> None:
    _require(flags, "y")
    if not flags["x"]:
        raise ValueError("Missing option '--x'.")
    if bool(flags["group"]) == (flags["focal"] is not None):
        raise ValueError("Give either '--group' or '--focal'.")
    if table == "terms" and len(flags["group"]) < 2:
        raise ValueError("--table terms tests crossed factors, so it needs two or three --group.")
    if table in ("models", "ancova") and flags["focal"]:
        raise ValueError(f"--table {table} needs groups, and --focal has none.")
    has_usual_points = flags["focal"] and not flags["x_per_outcome"]
    if table in ("differences", "predictions") and not (has_points or has_usual_points):
        raise ValueError(f"--table {table} needs at least one --at.")
    if table == "regions" and _n_covariates(flags) > 1:
        raise ValueError("--table regions lists stretches of x, so it needs just one --x.")


def _table_bytes(analysis: Analysis, name: str, path: Path) -> bytes:
    if (table := getattr(analysis, name)) is None:
        raise ValueError(f"This analysis has no table of {name}. Choose another --table.")
    return writing.table_bytes(table, path)


def compare(
    file: str,
    output: Path | None,
    table: str,
    plot: Path | None,
    report: Path | None,
    factor: tuple[str, ...],
    at: tuple[str, ...],
    within: str | None,
    simultaneous: str,
    engine: Engine,
    **flags: Any,
) -> None:
    stacking = inputs.stacking_of(flags)
    source = list(inputs.sources(file, flags))
    if output is not None:
        inputs.refuse_writing_among(file, output)
        writing.check_target("--output", output, writing.TABLE_FORMATS, source)
    if report is not None:
        writing.check_target("--report", report, writing.PAGE_FORMATS, source)
    if plot is not None:
        writing.check_target("--plot", plot, writing.PLOT_FORMATS, source)
        import matplotlib

        matplotlib.use("agg")
    if flags["formula"] is None:
        _check_columns(flags, table, has_points=bool(at))
    if table == "overall" and not (flags["by"] or flags["by_each"]):
        raise ValueError("--table overall pools over subgroups, so it needs --by or --by-each.")
    flags["by_each"] = list(csv.reader(flags["by_each"], skipinitialspace=True))
    lists_outcomes = len(flags["y"]) > 1 or flags["y_pattern"]
    settings = {
        "adjust": flags["adjust"] + factor,
        "at": [_numbers("--at", point, _n_covariates(flags, point)) for point in at] or None,
        "within": within if within in (None, "observed") else _numbers("--within", str(within), 2),
        "margin": _pairs_of("--margin", flags["margin"], "slope_difference=0.1"),
        "contrast": _pairs_of("--contrast", flags["contrast"], "low=-1"),
        "knots": _knots(flags["knots"]),
        "simultaneous": True if simultaneous == "all" else simultaneous,
    }
    with set_to(names_flags, True):
        data = inputs.read(file, flags, factor, wants_others=True, stacking=stacking)
    settings["group"] = list(flags["group"])
    settings["y"] = flags["y"] if lists_outcomes else next(iter(flags["y"]), None)
    options = {name: value for name, value in (flags | settings).items() if value is not None}
    with cache.keeping_compiled_code(), using_engine(engine), set_to(names_flags, True):
        try:
            analysis = analyze(data, **options)
        except (pl.exceptions.PolarsError, NarwhalsError) as error:
            raise ValueError(f"Polars could not read {file}: {error}") from None
        causes = [why_no_rows(findings.study) for _, findings in findings_of(analysis).parts]
        if all(causes):
            raise ValueError(f"No row can be used: {causes[0]}.")
        if (cause := why_no_estimate(findings_of(analysis))) is not None:
            raise ValueError(f"Nothing can be estimated: {cause}.")
        files = {output: _table_bytes(analysis, table, output)} if output else {}
        _print(analysis)
        if report is not None:
            files[report] = analysis.to_html().encode()
        if plot is not None:
            try:
                files[plot] = _plot_bytes(analysis, plot)
            except ValueError:  # There is nothing to draw, and the other results still stand.
                _write(files)
                raise
    _write(files)


def screen(file: str, output: Path | None, factor: tuple[str, ...], **flags: Any) -> None:
    _require(flags, "x")
    checks.count("--top", flags["top"], 1, MAX_TOP)
    if output is not None:
        writing.check_target("--output", output, writing.TABLE_FORMATS, inputs.sources(file, flags))
        inputs.refuse_writing_among(file, output)
    backend = choose_backend(flags["device"], flags["precision"])
    data = inputs.read(file, flags, factor)
    controls = flags["adjust"] + factor
    roles = Roles(flags["y"], flags["x"], flags["group"], (), controls, None, lists_outcomes=True)
    with cache.keeping_compiled_code(), set_to(names_flags, True):
        found = screen_table(
            in_memory(data),
            roles,
            backend._replace(progress=flags["progress"]),
            devices=jax.local_devices(backend=backend.device.platform)
            if ":" not in (flags["device"] or "")
            else None,
            reference=flags["reference"],
            settings=ScreenOptions(*(flags[name] for name in ScreenOptions._fields)),
        )
    if not found.result.n_tests:
        raise ValueError(
            "No pair can be tested: each has a constant or infinite variable, too few rows or a "
            "perfect fit."
        )
    _print(as_text(list(screen_report(found, data.left_out))))
    _write({output: writing.table_bytes(found.table, output)} if output else {})


def demo(engine: Engine) -> None:
    print("High School and Beyond 1982: does the link between social background (ses) and")
    print("mathematics score (math) differ between boys and girls, school by school?\n", flush=True)
    with cache.keeping_compiled_code(), using_engine(engine):
        print(analyze(datasets.hsb82(), y="math", x="ses", group="sex", by="school"))
