"""`tally=True`: each subgroup's observed points against its simultaneous band."""

import numpy as np

from jaxreg._inference.tally import tally_of
from jaxreg._study.batches import Part, in_order, padded_datasets
from jaxreg._study.finding import Finding
from jaxreg._study.options import Options
from jaxreg._study.study import Study

_BATCH_ROWS = 2**20


def tallies(study: Study, options: Options) -> list[Finding]:
    parts, every = [], study.rows._replace(x=study.x)
    for datasets, rows in padded_datasets(every, len(study.subgroups), _BATCH_ROWS):
        points = study.spec.as_points(np.stack(rows.x, -1))
        request = options.request_for(study, datasets)._replace(points=points, is_grid=True)
        parts.append(Part(datasets, study.compute(tally_of, request, datasets)))
    return [Finding("tally", "tally", options.by_pair(in_order(parts)), by_pair=True)]
