"""Drawing again from the list, order and permanent random numbers that an earlier sample saved."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sylvest.errors import InputError, warn
from sylvest.labels import label_positions
from sylvest.sampling.designs.monitoring import draw_panel, kept_count, refill
from sylvest.sampling.frames import HECTARE, AreaFrame, SamplingFrame, TableFrame, UnitList
from sylvest.sampling.saved.sample import Sample
from sylvest.sampling.selection import Groups


def frame_record(
    units: UnitList, numbers: np.ndarray, probabilities: np.ndarray, chosen: np.ndarray
) -> pd.DataFrame:
    """What a later draw needs, in list order."""
    places = {} if units.xy is None else {"x": units.xy[:, 0], "y": units.xy[:, 1]}
    order = np.arange(len(units))
    listing = {"order": order, "unit": units.ids.astype(str), **places, "weight": units.weight}
    return pd.DataFrame(listing).assign(
        stratum=units.strata,
        random_number=numbers,
        probability=probabilities,
        selected=np.isin(order, chosen),
    )


def same_units(
    frame: SamplingFrame, earlier: Sample, random: np.random.Generator
) -> tuple[UnitList, pd.DataFrame]:
    """The units in their old order, and the earlier record of each. New rows of a table go last."""
    record = earlier.frame
    if record is None:
        raise InputError(
            f"{earlier.design.name}: has no permanent random numbers, which only the design 'scps' saves. "
            "Measure its plots again, or start the series anew with 'scps'."
        )
    if isinstance(frame, TableFrame) != (earlier.design.frame == "table"):
        raise InputError(
            f"{earlier.design.name}: was drawn from a {earlier.design.frame}. Give that frame again."
        )
    if isinstance(frame, TableFrame):
        return _matched_rows(frame, frame.rows, record, random)
    xy = record[["x", "y"]].to_numpy()
    if isinstance(frame, AreaFrame):
        before = earlier.design.area
        same = before is not None and frame.boundary.symmetric_difference(before).area < 1e-5 * before.area
    else:
        area = frame.count() * frame.cell_area / HECTARE
        same = np.isclose(area, record["weight"].sum(), rtol=1e-6) and frame.has_data(xy).all()
    if not same:
        raise InputError(
            f"{frame.name}: does not cover the same area as the frame of {earlier.design.name}. Coordinated "
            "samples need one frame: give the earlier one, and draw a separate sample for any new land."
        )
    return UnitList.at(xy, record["weight"].to_numpy()), record


def split_panel(
    groups: Groups,
    probabilities: np.ndarray,
    spread: np.ndarray,
    record: pd.DataFrame,
    keep: float,
    random: np.random.Generator,
) -> NDArray[np.intp]:
    """In each stratum, the share `keep` of the new sample comes from the earlier one, and the rest is new."""
    chosen = []
    for name, rows in groups.items():
        before = record.iloc[rows]
        earlier, wanted = np.flatnonzero(before["selected"]), kept_count(keep, probabilities[rows].sum())
        is_same = (before["stratum"] == name).all() and np.isclose(before["probability"].sum(), len(earlier))
        if not (
            is_same and np.allclose(before["probability"], before["probability"].max(), rtol=1e-9, atol=0)
        ):
            raise InputError(
                "A split panel needs the same units and strata as before, drawn with equal probabilities "
                "within each stratum. Leave out `keep` to coordinate the samples instead."
            )
        if wanted > len(earlier):
            raise InputError(
                f"Cannot keep {wanted} of the {len(earlier)} earlier plots in {name!r}. Lower `keep`."
            )
        panel = draw_panel(earlier, wanted, spread[rows], seed=random)
        chosen.append(rows[refill(probabilities[rows], spread[rows], panel, seed=random)])
    return np.sort(np.concatenate(chosen))


def _matched_rows(
    frame: TableFrame, units: UnitList, record: pd.DataFrame, random: np.random.Generator
) -> tuple[UnitList, pd.DataFrame]:
    if frame.id_column is None and len(units) != len(record):
        raise InputError(
            f"{frame.name}: has {len(units):,} rows, and had {len(record):,}. Name their `id` column."
        )
    ids = units.ids.astype(str)
    position = label_positions(ids, record["unit"])
    born = position < 0
    if born.all():
        raise InputError(f"{frame.name}: has none of the earlier frame's ids. Check the table and `id`.")
    if born.any() or len(units) != len(record):
        warn(f"{frame.name}: {born.sum():,} units are new, and {len(record) - np.sum(~born):,} have gone.")
    order = np.argsort(np.where(born, len(record), position), kind="stable")
    new = pd.DataFrame({"random_number": random.random(born.sum()), "probability": 0.0, "selected": False})
    return replace(units, ids=ids)[order], pd.concat(
        [record.iloc[position[order][: np.sum(~born)]], new], ignore_index=True
    )
