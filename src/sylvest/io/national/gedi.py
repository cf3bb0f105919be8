"""Granules of GEDI's footprint biomass, level 4A (Dubayah et al. 2022), one beam at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sylvest.errors import InputError, suggest

QUALITY_FLAGS = ("l4_quality_flag", "l2_quality_flag", "algorithm_run_flag")
# A shot's number is its orbit, two digits of its beam, and eleven more.
TRACK, ORBIT = 10**11, 10**13


@dataclass(frozen=True, order=True)
class FootprintModel:
    """agbd = c (x·par)². Prediction strata with equal coefficients share one model, and so its error."""

    par: tuple[float, ...]
    vcov: np.ndarray = field(compare=False)
    correction: float = field(compare=False)
    df: int = field(compare=False)

    def gradients(self, xvar: np.ndarray) -> np.ndarray:
        """∂agbd/∂par by shot, with no floor under x·par, though the predictions have one at 0."""
        x = np.column_stack([np.ones(len(xvar)), xvar[:, : len(self.par) - 1]])
        return 2 * self.correction * (x @ self.par)[:, None] * x


@dataclass(frozen=True, kw_only=True)
class ShotFilter:
    quality: str = QUALITY_FLAGS[0]
    min_sensitivity: float | None = None
    drop_degraded: bool = False

    def __post_init__(self) -> None:
        if self.quality not in QUALITY_FLAGS:
            raise InputError(f"`quality` cannot be {self.quality!r}. {suggest(self.quality, QUALITY_FLAGS)}")
        if self.min_sensitivity is not None and not 0 <= self.min_sensitivity < 1:
            raise InputError(
                f"A sensitivity lies between 0 and 1, such as 0.98, and {self.min_sensitivity} does not."
            )

    def tests(self, read: Callable[[str], np.ndarray]) -> dict[str, np.ndarray]:
        """Which shots pass each test, by its description."""
        tests = {"a prediction": read("agbd") >= 0, f"{self.quality} = 1": read(self.quality) == 1}
        if self.min_sensitivity is not None:
            tests[f"sensitivity ≥ {self.min_sensitivity:g}"] = read("sensitivity") >= np.float32(
                self.min_sensitivity
            )
        if self.drop_degraded:
            tests["degrade_flag = 0"] = read("degrade_flag") == 0
        return tests


@dataclass(frozen=True, eq=False)
class BeamShots:
    """The shots of one beam that lie in a zone and pass the filter. `model` is each one's place in `models`.

    `left` counts the shots in the zones, and then those that are left after each test. `places` are
    the longitudes and latitudes of a few before the filter, among them the farthest in each direction.
    """

    number: np.ndarray
    zone: np.ndarray
    agbd: np.ndarray
    xvar: np.ndarray
    model: np.ndarray
    models: list[FootprintModel]
    left: dict[str, int]
    places: np.ndarray


def read_beams(
    path: Path, locate: Callable[[np.ndarray, np.ndarray], np.ndarray], chosen: ShotFilter
) -> Iterator[BeamShots]:
    """`locate` gives the zone of each longitude and latitude, and -1 outside them all."""
    try:
        import h5py
    except ImportError:
        raise InputError("GEDI's granules need h5py: pip install 'sylvest[gedi]'.") from None
    try:
        with h5py.File(path, "r") as granule:
            table = _dataset(granule, "ANCILLARY/model_data", path)[()]
            # A subset keeps an empty group for a beam that missed its area.
            for beam in [granule[name] for name in granule if name.startswith("BEAM") and len(granule[name])]:
                if shots := _beam(beam, table, path, locate, chosen):
                    yield shots
    except InputError:
        raise
    except (OSError, KeyError, ValueError, IndexError) as error:
        raise InputError(
            f"{path.name}: is no HDF5 granule, or is damaged or cut short ({str(error)[:120]}). Download it again."
        ) from None


def _beam(
    beam: Any, table: np.ndarray, path: Path, locate: Callable[..., np.ndarray], chosen: ShotFilter
) -> BeamShots | None:
    places = np.array([_dataset(beam, f"{axis}_lowestmode", path)[()] for axis in ("lon", "lat")])
    zone = locate(*places)
    if not len(rows := np.flatnonzero(zone >= 0)):
        return None
    run, places = slice(rows[0], rows[-1] + 1), places[:, rows]
    few = [*range(0, len(rows), len(rows) // 50 + 1), *places.argmin(axis=1), *places.argmax(axis=1)]

    def read(name: str) -> np.ndarray:
        return _dataset(beam, name, path)[run]

    keep, left = zone[run] >= 0, {"": len(rows)}
    for test, passed in chosen.tests(read).items():
        keep &= passed
        left[test] = int(keep.sum())
    number, xvar = read("shot_number")[keep], read("xvar")[keep].astype(float)
    if number.dtype.kind not in "iu" or number.itemsize < 8:
        raise InputError(
            f"{path.name}: its shot numbers were rounded to {number.dtype}. Use NASA's own granule."
        )
    model, strata = pd.factorize(read("predict_stratum")[keep].astype(object))
    models = [_model(table, stratum, path) for stratum in strata]
    for place, each in enumerate(models):
        if not (xvar[model == place, : len(each.par) - 1] > -9999).all():
            raise InputError(f"{path.name}: some shots have `agbd` but no `xvar`. Use NASA's own granule.")
    agbd = read("agbd")[keep].astype(float)
    return BeamShots(
        number.astype(np.int64), zone[run][keep], agbd, xvar, model, models, left, places[:, few]
    )


def _model(table: np.ndarray, stratum: bytes, path: Path) -> FootprintModel:
    rows = table[(table["predict_stratum"].astype(object) == stratum) & (table["y_transform"] == b"sqrt")]
    if not len(rows):
        raise InputError(
            f"{path.name}: has no square-root model of the stratum {stratum.decode(errors='replace')!r}, so the "
            "error of its predictions is unknown. Use granules of version 2."
        )
    row, count = rows[0], int(rows[0]["npar"])
    return FootprintModel(
        tuple(row["par"][:count].tolist()),
        row["vcov"][:count, :count],
        float(row["bias_correction_value"]),
        int(row["dof"]),
    )


def _dataset(group: Any, name: str, path: Path) -> Any:
    import h5py

    place = f"{group.name.rstrip('/')}/{name}"
    for part in name.split("/"):
        # A link to another file would have that file read.
        if not isinstance(group.get(part, getlink=True), h5py.HardLink | h5py.SoftLink):
            raise InputError(
                f"{path.name}: has no {place}. Give granules of GEDI L4A (GEDI04_A), and keep this in a subset."
            )
        group = group[part]
    return group
