"""Areas and stocks that sylvest estimated, as inputs that keep their covariance."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sylvest.errors import InputError, suggest
from sylvest.estimation.areas import Areas
from sylvest.estimation.carbon.emissions import EmissionModel
from sylvest.estimation.carbon.units import plain_unit
from sylvest.estimation.estimate import Estimate
from sylvest.io.sources import is_path, source_name
from sylvest.labels import label_positions
from sylvest.workflow.outputs.covariances import OF_AREAS, OF_CARBON, read_covariance
from sylvest.workflow.outputs.result import Result

_MADE_BY = {
    OF_AREAS: "Give the file of `sylvest estimate areas --covariance`, or a run that has [change.classes].",
    OF_CARBON: "Give a run that has [carbon] for a stock at one date.",
}


@dataclass(frozen=True)
class EstimatedInputs:
    """An estimate whose values are the model's inputs from the place `start`."""

    estimate: Estimate
    source: str
    start: int

    @classmethod
    def read(cls, given: object, file: str, model: EmissionModel) -> "EstimatedInputs":
        source = source_name(given, "the estimate") if is_path(given) else "the estimate"
        if isinstance(given, Areas | Estimate):
            estimate = given if isinstance(given, Estimate) else given.estimate()
        else:
            if isinstance(given, Result):
                given = given._covariances.get(file)
            elif is_path(given) and Path(str(given)).is_dir():
                given = next(Path(str(given)).glob(file), None)
            if given is None or (found := read_covariance(given)) is None:
                raise InputError(f"{source}: holds no covariance. {_MADE_BY[file]}")
            estimate, unit = found
            if (unit != "ha") if file == OF_AREAS else (plain_unit(unit) != "t/ha"):
                cure = "" if file == OF_AREAS else " Its variable needs the `unit` Mg/ha."
                raise InputError(f"{source}: is in {unit!r}. {_MADE_BY[file]}{cure}")
        return cls(
            estimate, source, model.add(np.nan_to_num(estimate.values), np.nan_to_num(estimate.covariance))
        )

    def __contains__(self, name: str) -> bool:
        return bool(label_positions([name], self.estimate.labels)[0] >= 0)

    def place(self, name: str) -> int:
        if name not in self:
            raise InputError(f"{self.source}: has no {name!r}. {suggest(name, self.estimate.labels)}")
        at = int(label_positions([name], self.estimate.labels)[0])
        if np.isnan(self.estimate.values[at] + self.estimate.se[at]):
            raise InputError(
                f"{self.source}: {name!r} has too few plots for a standard error. Merge it with another."
            )
        return self.start + at


def is_estimated(given: object) -> bool:
    if isinstance(given, Estimate | Result) or (is_path(given) and Path(str(given)).is_dir()):
        return True
    return read_covariance(given) is not None
