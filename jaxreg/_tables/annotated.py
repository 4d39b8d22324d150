"""An AnnData's outcomes. It is known by its attributes, so that nothing needs importing."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np

from jaxreg._core.types import Index

SparseMatrix: TypeAlias = Any
"""One of SciPy's."""
_VALUES_AT_ONCE = 2**23


class SparseOutcomes:
    """As an array (outcomes, rows), of which only the outcomes that are indexed become dense."""

    def __init__(
        self, matrix: SparseMatrix, blanks: tuple[np.ndarray, np.ndarray] | None = None
    ) -> None:
        """`blanks` are as `with_blanks` takes them."""
        self.matrix, self.shape, self._blanks = matrix.tocsr(), matrix.shape, blanks
        self.size = self.shape[0] * self.shape[1]

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self[outcome] for outcome in range(len(self)))

    def __getitem__(self, index: Index) -> np.ndarray:
        first, *rest = index if isinstance(index, tuple) else (index,)
        wanted = np.arange(len(self))[first]
        distinct, place = np.unique(wanted, return_inverse=True)
        values = self.matrix[distinct].toarray().astype(float)
        if self._blanks is not None:
            is_blank, cell = self._blanks
            values[is_blank[distinct][:, cell]] = np.nan
        return values[place.reshape(np.shape(wanted)), *rest]


Outcomes: TypeAlias = np.ndarray | SparseOutcomes


def dense_blocks(outcomes: Outcomes) -> Iterator[np.ndarray]:
    """Some outcomes at a time, or all if they are dense already."""
    step = max(_VALUES_AT_ONCE // max(outcomes.shape[1], 1), 1)
    step = step if isinstance(outcomes, SparseOutcomes) else max(len(outcomes), 1)
    return (outcomes[start : start + step] for start in range(0, len(outcomes), step))


def with_blanks(outcomes: Outcomes, is_blank: np.ndarray, cell: np.ndarray) -> Outcomes:
    """Each outcome is missing in some cells of rows, (outcomes, cells). `cell` is each row's."""
    if isinstance(outcomes, SparseOutcomes):
        return SparseOutcomes(outcomes.matrix, (is_blank, cell))
    return np.where(is_blank[:, cell], np.nan, outcomes)


def is_annotated(table: object) -> bool:
    return all(hasattr(type(table), name) for name in ("obs", "var_names", "X"))


def variables_at(table: Any, layer: str | None, positions: np.ndarray) -> Outcomes:
    """A copy of these columns of X or of a layer, with NaN where it is masked.

    A sparse one stays sparse.
    """
    if (matrix := table.X if layer is None else table.layers[layer]) is None:
        raise ValueError("This AnnData has no X. Name the layer to analyse, with layer=.")
    if not (isinstance(matrix, np.ndarray) or hasattr(matrix, "tocsr")):
        distinct, positions = np.unique(positions, return_inverse=True)
        matrix = _loaded(matrix, distinct)
    if hasattr(matrix, "tocsr"):
        return SparseOutcomes(
            (matrix if matrix.format == "csc" else matrix.tocsr())[:, positions].T
        )
    return np.ma.filled(np.ma.asarray(matrix).T[positions].astype(float, copy=False), np.nan)


def _loaded(matrix: Any, columns: np.ndarray) -> np.ndarray | SparseMatrix:
    """From a file or a Dask array. There, columns can be read only in their own order."""
    if hasattr(matrix, "compute"):
        return matrix[:, columns].compute()
    if not hasattr(matrix, "group"):
        return matrix[:, columns]
    from scipy import sparse  # It is slow to import.

    # AnnData's own slicing may load it all, so this reads the stored arrays.
    stored, (n_rows, n_columns) = matrix.group, matrix.shape
    starts = stored["indptr"][...]

    def between(first: int, last: int, width: int) -> SparseMatrix:
        """These rows of a CSR matrix, or these columns of a CSC one as rows."""
        own = starts[first : last + 1]
        values, places = (stored[name][own[0] : own[-1]] for name in ("data", "indices"))
        return sparse.csr_array((values, places, own - own[0]), (own.size - 1, width))

    if matrix.format == "csc":
        return sparse.vstack([between(column, column + 1, n_rows) for column in columns]).T
    # A column is spread over all the rows, so they pass through memory a few at a time.
    step = max(_VALUES_AT_ONCE // 8 * n_rows // max(int(starts[-1]), 1), 1)
    blocks = (between(row, row + step, n_columns) for row in range(0, n_rows, step))
    return sparse.vstack([block[:, columns] for block in blocks])
