"""`screen` on a labelled table."""

import warnings
from typing import NamedTuple

import jax
import numpy as np

from jaxreg._across.screening.ranking import Screen
from jaxreg._across.screening.screen import screen
from jaxreg._core.status import Status
from jaxreg._core.text import label_text
from jaxreg._core.types import Label
from jaxreg._runtime.devices import Backend
from jaxreg._runtime.placement import Devices
from jaxreg._study.accumulation import finite_means
from jaxreg._study.finding import fields_of
from jaxreg._study.tabulation import objects, words
from jaxreg._tables.encoding import Encoder
from jaxreg._tables.frames import Frame
from jaxreg._tables.roles import Roles
from jaxreg._tables.sources import NativeTable, sources_of


class ScreenOptions(NamedTuple):
    """As `screen` takes them."""

    test: str
    top: int
    best_per: str | None
    correction: str
    covariance: str


class NamedScreen(NamedTuple):
    result: Screen
    """On the host."""
    table: NativeTable
    roles: Roles
    """Without y, the x were paired with each other."""
    settings: ScreenOptions
    contrast: str
    n_rows: int
    n_dropped: int
    """For a missing group or control."""


def screen_table(
    data: NativeTable,
    roles: Roles,
    backend: Backend,
    *,
    devices: Devices,
    reference: Label,
    settings: ScreenOptions,
) -> NamedScreen:
    """A column may be among both x and y. Without y, each x is the outcome of every other."""
    for name in {roles.group, *roles.adjust} & {*roles.x, *roles.y}:
        raise ValueError(f"Column {name!r} is named twice. Each column can play one part.")
    roles = roles._replace(y=()) if roles.y == roles.x else roles
    [source], encoder = sources_of(data).tables, Encoder(roles)
    frame = Frame.read(source, roles.columns, [*roles.x, *roles.y], set(roles.columns))
    rows, (groups, codes, _) = encoder.encode(frame), encoder.groups(reference)
    if len(groups) > 2:
        raise ValueError(
            f"screen compares two groups, and column {roles.group!r} has {len(groups)}. Keep the "
            "rows of two."
        )
    group = np.where(rows.group < 0, -1, rows.group != codes[0])
    x, y, controls = (
        _about_their_means(np.array(columns)) if len(columns) else None
        for columns in (rows.x, rows.y, rows.controls)
    )
    assert x is not None
    adjust = None if controls is None else controls.T
    with backend.active(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*every discovery")  # The report says so.
        options = {"adjust": adjust, "devices": devices, "progress": backend.progress}
        result = jax.device_get(screen(x, y, group, **settings._asdict(), **options))  # type: ignore[arg-type]
    contrast, numbers = " - ".join(map(label_text, groups[::-1])), fields_of(result)
    columns = {
        "x": objects(roles.x)[numbers.pop("x_index")],
        "y": objects(roles.y or roles.x)[numbers.pop("y_index")],
        "contrast": objects([contrast] * result.pvalue.size),
        **numbers,
        "status": words(result.status, Status),
    }
    table = frame.take((), np.zeros(0, int)).table_with(columns)
    n_used = int(rows._replace(x=[np.zeros(frame.size)]).has_design().sum())
    return NamedScreen(result, table, roles, settings, contrast, n_used, frame.size - n_used)


def _about_their_means(variables: np.ndarray) -> np.ndarray:
    """No result depends on a variable's origin, and near it float32 keeps the spread."""
    return variables - finite_means(variables, True)[:, None]
