"""The change between two coordinated samples, from their field values."""

import os
from dataclasses import replace

import numpy as np
import pandas as pd

from sylvest.errors import InputError, listed
from sylvest.estimation.core.intervals import CONFIDENCE
from sylvest.estimation.estimate import Estimate
from sylvest.estimation.overlap import NEIGHBOURS, Occasion, overlapping_totals
from sylvest.frame.inclusion import InclusionZones
from sylvest.io.tables import numbers
from sylvest.sampling.saved.sample import Sample, load_sample


def estimate_coordinated(
    before: Sample | str | os.PathLike[str],
    after: Sample | str | os.PathLike[str],
    variable: str,
    *,
    neighbours: int = NEIGHBOURS,
    confidence: float = CONFIDENCE,
) -> Estimate:
    """The mean of a variable "before" and "after", and its "change", from two samples that share some plots.

    Args:
        before, after: The samples, or their files. `after` was drawn with `previous=before`.
        variable: The column of field values, which the plots of both have.
        neighbours: The shared units in a neighbourhood of the local-mean variances and covariance.
        confidence: The level of the intervals.

    >>> import pandas as pd
    >>> stands = pd.DataFrame({"id": range(100), "height": range(100)})
    >>> first = sv.sample(stands, 20, design="scps", spread="height", seed=1)
    >>> second = sv.sample(stands, previous=first, spread="height")
    >>> before = first.assign(agb=2 * first.layer["height"])
    >>> after = second.assign(agb=2.2 * second.layer["height"])
    >>> sv.estimate_coordinated(before, after, "agb").labels
    ('before', 'after', 'change')
    """
    samples = load_sample(before), load_sample(after)
    first, second = (each.frame for each in samples)
    if first is None or second is None or not np.isin(second["random_number"], first["random_number"]).any():
        raise InputError(
            "The two samples are not coordinated. Draw the first with the design 'scps', "
            "and the second with the first as `previous`."
        )
    (old, old_mean), (new, new_mean) = (_linearised(each, variable) for each in samples)
    errors = overlapping_totals(old, new, neighbours=neighbours)
    return replace(errors, values=np.array([old_mean, new_mean, new_mean - old_mean]), confidence=confidence)


def _linearised(sample: Sample, variable: str) -> tuple[Occasion, float]:
    """The weighted mean, and each plot's or tract's part of its error."""
    design = sample.design
    rows, values = design.rows(sample.layer["plot_id"]), numbers(sample.layer, variable, source=design.name)
    if np.isnan(values).any():
        raise InputError(
            f"{design.name}: the plots {listed(rows['plot_id'][np.isnan(values)])} have no {variable!r}. "
            "Fill it in, with 0 where nothing grows, or delete plots that could not be measured."
        )
    weights = rows["weight"].to_numpy()
    if design.area is not None and design.radius is not None:
        zones, discs = InclusionZones(design.area, design.tract), (rows["x"], rows["y"], design.radius)
        weights = weights * zones.outline.disc_areas(*discs) * zones.plot_factors(*discs)
    mean = float(np.average(values, weights=weights))
    errors = pd.Series(weights * (values - mean) / weights.sum())
    ids = rows["cluster" if design.tract else "plot_id"]
    units = rows.groupby(ids).first()
    spread = units[[f"spread_{name}" for name in design.spread]]
    return Occasion(
        units.index.to_numpy(str), errors.groupby(ids).sum(), spread, units.get("design_stratum")
    ), mean
