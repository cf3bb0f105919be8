"""survey.toml as a whole, and what its sections must agree on. docs/reference/survey.md describes it."""

import os
import re
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, PrivateAttr, field_validator, model_validator

from sylvest.errors import InputError, listed, suggest
from sylvest.estimation.core.intervals import CONFIDENCE, checked_confidence
from sylvest.io.outputs import safe_name
from sylvest.io.sheets.delimited import read_text
from sylvest.io.sources import local_file
from sylvest.metric_names import DEFAULT_METRICS
from sylvest.models.formulas.expression import parse_expression
from sylvest.models.plot_columns import travelling_metrics
from sylvest.workflow.config.area import AreaSection, StandsSection, ZonesSection
from sylvest.workflow.config.carbon import POOL_NAMES, CarbonSection
from sylvest.workflow.config.change import ChangeSection
from sylvest.workflow.config.dates import OWN_SECTIONS, DateSection, periods, with_shared_keys
from sylvest.workflow.config.parsing import parsed_toml
from sylvest.workflow.config.positions import PositionsSection
from sylvest.workflow.config.predictors import LidarSection, RasterSection
from sylvest.workflow.config.samples import CombinedSection, PlotsSection, StripsSection
from sylvest.workflow.config.sections import Number, Section, Source
from sylvest.workflow.config.variables import RatioSection, VariableSection

FORMAT = 1


class SurveyFile(Section):
    """A survey.toml with its sections as attributes."""

    format: Annotated[int, Field(ge=1, le=FORMAT)] = FORMAT
    confidence: Number = CONFIDENCE
    area: AreaSection
    lidar: LidarSection | None = None
    rasters: dict[str, RasterSection] = Field(default_factory=dict)
    plots: PlotsSection
    combine: dict[str, CombinedSection] = Field(default_factory=dict)
    positions: PositionsSection | None = None
    strips: StripsSection | None = None
    strata: ZonesSection | None = None
    domains: dict[str, ZonesSection] = Field(default_factory=dict)
    stands: StandsSection | None = None
    variables: dict[str, VariableSection] = Field(default_factory=dict)
    ratios: dict[str, RatioSection] = Field(default_factory=dict)
    change: ChangeSection | None = None
    dates: dict[str, DateSection] = Field(default_factory=dict)
    carbon: CarbonSection | None = None
    compare: dict[str, Source] = Field(default_factory=dict)

    _path: Path = PrivateAttr()
    _sources: tuple[Any, ...] = PrivateAttr()

    @model_validator(mode="before")
    @classmethod
    def _dates_completed(cls, given: Any) -> Any:
        has_dates = isinstance(given, dict) and isinstance(given.get("dates"), dict) and given["dates"]
        return with_shared_keys(given) if has_dates else given

    @field_validator("confidence")
    @classmethod
    def _a_level(cls, level: float) -> float:
        return checked_confidence(level)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Self:
        file = local_file(Path(path) / "survey.toml" if Path(path).is_dir() else path)
        settings = parsed_toml(read_text(file, file.name), file.name)
        if isinstance(version := settings.get("format"), int) and version > FORMAT:
            raise InputError(
                f"{file.name}: has format {version}, and this sylvest reads up to {FORMAT}. Upgrade it."
            )
        paths = [str(file)]
        survey = cls.checked(settings, file.name, {"folder": file.parent, "paths": paths})
        survey._path, survey._sources = file, tuple(paths)
        return survey

    @classmethod
    def of_sections(cls, path: Path = Path("the survey"), **sections: Any) -> Self:
        """From sections that were checked each alone, and not against each other."""
        survey = cls.model_construct(**sections)
        groups = (each.values() if isinstance(each, dict) else [each] for each in sections.values())
        files = (getattr(section, "file", None) for group in groups for section in group)
        survey._path, survey._sources = path, (survey.area.boundary, *files)
        with suppress(ValueError):
            survey._complete_variables()
        return survey

    def at(self, date: str) -> Self:
        """The survey of one of its `dates` alone."""
        own = self.dates[date]
        return self.model_copy(update={"dates": {}} | {key: getattr(own, key) for key in OWN_SECTIONS})

    @property
    def zone_layers(self) -> dict[str, ZonesSection]:
        """The strata and the layers of domains, by the names that tables and formulas give them."""
        domains = {f"domain_{name}": each for name, each in self.domains.items()}
        return ({"stratum": self.strata} if self.strata else {}) | domains

    @property
    def profile(self) -> StripsSection | None:
        """The strips, where they are the lines of a profiling laser."""
        return self.strips if self.strips and self.strips.profile else None

    @property
    def path(self) -> Path:
        return self._path

    @property
    def sources(self) -> tuple[Any, ...]:
        """The survey file, and every path and pattern in it."""
        return self._sources

    @property
    def field_columns(self) -> set[str]:
        """The columns of the plots that the formulas and rules take as measured in the field."""
        targets = [each.target for each in self.variables.values()]
        if change := self.change:
            steps = change.formulas(self.rasters)
            targets += [each.target for name in steps if name != "change.classes" for each in steps[name]]
            targets += map(parse_expression, change.classes.rules.values() if change.classes else ())
        return {name for target in targets for name in target.names}

    def unit_of(self, name: str) -> str:
        """That of a variable or a ratio. Carbon and CO2e have the unit of the variable that they come from."""
        units = {name: section.unit for name, section in (self.variables | self.ratios).items()}
        return units.get(name, units.get(name.rpartition("_")[0], ""))

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        if not (self.variables or self.change):
            raise ValueError("names nothing to estimate. Add a section such as [variables.biomass].")
        if self.area.boundary is None and self.lidar is None:
            raise ValueError("`boundary` under [area] is missing. Add it.")
        if self.lidar and not (self.area.cell_size or self.area.cell_area):
            raise ValueError("[area] needs a `cell_size` in metres, or a `cell_area` in square metres.")
        if self.strips and self.plots.two_phase:
            raise ValueError("has both [strips] and `two_phase`. The first phase is either strips or points.")
        if self.stands and self.stands.add_up and self.plots.design == "purposive":
            raise ValueError(
                "[stands] has `add_up`, but purposive plots give no design-based total. Remove it."
            )
        for name, variable in self.variables.items():
            if variable.baseline and not (self.strips or self.plots.two_phase):
                raise ValueError(f"[variables.{name}] has a `baseline`, which needs [strips] or `two_phase`.")
        for name, ratio in self.ratios.items():
            for part in (ratio.numerator, ratio.denominator):
                if part not in self.variables:
                    raise ValueError(
                        f"[ratios.{name}] names no variable {part!r}. {suggest(part, self.variables)}"
                    )
        return self

    @model_validator(mode="after")
    def _pools_add_up(self) -> Self:
        if self.carbon:
            changes = self.change.variables if self.change else {}
            self.carbon.check_variables(
                {name: each.unit for name, each in self.variables.items()},
                {name: each.unit for name, each in changes.items()},
            )
        return self

    @model_validator(mode="after")
    def _variables_agree(self) -> Self:
        self._complete_variables()
        return self

    def _complete_variables(self) -> None:
        fitted = {name: (each, formula) for name, each in self.variables.items() if (formula := each.parsed)}
        if any(formula.dot or each.baseline for each, formula in fitted.values()):
            targets = [formula.target for _, formula in fitted.values()]
            targets += [each.measured for each in self.variables.values() if each.measured]
            taken = {name.casefold() for target in targets for name in target.names}
            dates = [self.at(date) for date in self.dates] or [self]
            is_scanned = all(each.lidar for each in dates) and not self.change
            metrics = travelling_metrics(DEFAULT_METRICS) if is_scanned else []
            rasters = [name for name in dates[0].rasters if all(name in each.rasters for each in dates)]
            for each, _ in fitted.values():
                each._metrics, each._rasters = (
                    tuple(name for name in names if name.casefold() not in taken and name != each.by)
                    for names in (metrics, rasters)
                )
        imputed = {name: each for name, (each, _) in fitted.items() if each.neighbours}
        kinds = {}
        for name, (each, _) in fitted.items():
            try:
                terms = frozenset(each.formulas[0].terms)
            except InputError as error:
                raise ValueError(f"[variables.{name}] is wrong: {error}") from None
            if each.neighbours:
                kinds[name] = terms, each.neighbours, each.by, each.seed
                each._together = tuple(fitted[other][1].target.text for other in imputed)
        if len(set(kinds.values())) > 1:
            raise ValueError(
                f"{listed(imputed)} have `neighbours`, and so are imputed together. Give them the same "
                "predictors, `neighbours`, `by` and `seed`."
            )

    @model_validator(mode="after")
    def _combinable(self) -> Self:
        if not self.combine:
            return self
        if "plots" in self.combine:
            raise ValueError("[combine.plots] has the name of the survey under [plots]. Rename it.")
        if self.dates:
            raise ValueError(
                "has both [combine] and [dates], and no covariance between dates is known for combined surveys. "
                "Run each date as a survey of its own, or use [change] if every plot was measured twice."
            )
        sections = [self.plots, *self.combine.values()]
        if self.strips or any(each.two_phase for each in sections):
            raise ValueError(
                "has [combine], which needs predictors wall to wall, or none. Remove it, or [strips] and `two_phase`."
            )
        if any(each.design == "purposive" for each in sections):
            raise ValueError(
                "has [combine], but purposive plots have no sampling intensity to add. Leave that survey out."
            )
        return self

    @model_validator(mode="after")
    def _positions_known(self) -> Self:
        if self.positions is None:
            return self
        if others := [key for key in ("change", "dates", "combine", "profile") if getattr(self, key)]:
            raise ValueError(
                f"has both [positions] and `{others[0]}`. Find the shifts in a survey of one date and one set of "
                "plots, and correct the plots' coordinates from plot_shifts.csv."
            )
        if not (self.lidar or self.rasters):
            raise ValueError("has [positions], which matter only with [lidar] or [rasters]. Remove it.")
        trees = self.plots.trees
        if self.positions.search and not (self.lidar and trees and (trees.x or trees.placing)):
            raise ValueError(
                "[positions] has `search`, which needs [lidar] and mapped trees. Under [plots.trees], give "
                "`bearing` and `distance`, or `offsets`, or `x` and `y`."
            )
        return self

    @model_validator(mode="after")
    def _measured_profile(self) -> Self:
        if (profile := self.profile) is None:
            return self
        if (profile.segments is None) == (self.lidar is None):
            raise ValueError(
                "a `profile` needs either its points under [lidar], or `segments` under [strips]."
            )
        if not (self.area.cell_size or self.area.cell_area):
            raise ValueError("a `profile` needs the segments' length in metres, as `cell_size` under [area].")
        if self.change:
            raise ValueError(
                "has both [change] and a `profile`. Profiles are for one date: remove one of them."
            )
        return self

    @model_validator(mode="after")
    def _series_of_dates(self) -> Self:
        if not self.dates:
            return self
        if self.change:
            raise ValueError(
                "has both [dates] and [change], which is for two dates and their classes. Keep one."
            )
        if len(self.dates) < 2:
            raise ValueError("has one date under [dates], and a change needs two. Add another.")
        for (a, earlier), (b, later) in pairwise(self.dates.items()):
            if later.year <= earlier.year:
                raise ValueError(
                    f"lists the date {b!r} after {a!r}, but its `year` is no later. Put them in order."
                )
        for name, date in self.dates.items():
            if not re.fullmatch(r"\w+", name):
                raise ValueError(
                    f"has the date {name!r}, whose name ends others'. Use letters, digits and _."
                )
            if date.plots.two_phase or date.plots.design == "purposive":
                raise ValueError(
                    f"has `two_phase` or purposive plots at the date {name!r}, for which no covariance between "
                    "dates is known. Run each date as a survey of its own."
                )
            if date.lidar and not (self.area.cell_size or self.area.cell_area):
                raise ValueError("[area] needs a `cell_size` in metres, or a `cell_area` in square metres.")
        if self.profile:
            raise ValueError(
                "has both [dates] and a `profile`. Profiles are for one date: remove one of them."
            )
        return self

    @model_validator(mode="after")
    def _distinct_names(self) -> Self:
        """Each variable's name starts those of its files and of the variables derived from it."""
        endings = (
            [f"_{each}" for each in (*self.dates, *periods([*self.dates]), "trend")] if self.dates else [""]
        )
        variables = [(name + end, each) for name, each in self.variables.items() for end in endings]
        names = [
            "metrics",
            *(name for name, _ in variables),
            *(name + end for name in self.ratios for end in endings),
        ]
        names += [f"{name}_{end}" for name, _ in variables for end in ("error", "outside_range")]
        carbon = [name for name, variable in variables if variable.carbon_fraction]
        names += [f"{name}_{end}" for name in carbon for end in ("carbon", "co2e")]
        names += [name + end for name in POOL_NAMES for end in endings if self.carbon]
        names += [f"{name}_source" for name, each in self.variables.items() if each.baseline and self.strips]
        folded = [safe_name(name).casefold() for name in names]
        for position, name in enumerate(names):
            if not name or folded.index(folded[position]) != position:
                raise ValueError(
                    f"the name {name!r} is empty or taken by another output. Rename that variable."
                )
        return self
