"""survey.toml: its sections and keys, as docs/reference/survey.md describes them."""

import os
import re
import tomllib
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    PrivateAttr,
    StrictInt,
    StrictStr,
    ValidationInfo,
    field_validator,
    model_validator,
)

from sylvest.errors import InputError, listed, suggest
from sylvest.estimation.core.intervals import CONFIDENCE, checked_confidence
from sylvest.io.outputs import safe_name
from sylvest.io.remote.address import redacted
from sylvest.io.sheets.delimited import read_text
from sylvest.io.sources import local_file
from sylvest.lidar.reading.settings import HEIGHTS, LidarSettings
from sylvest.metric_names import DEFAULT_METRICS
from sylvest.models.fit import make_recipe
from sylvest.models.formulas.expression import Expression, parse_expression
from sylvest.models.formulas.formula import Formula, parse_formula
from sylvest.models.plot_columns import travelling_metrics
from sylvest.models.stored import load_model
from sylvest.workflow.config.carbon import POOL_NAMES, CarbonSection
from sylvest.workflow.config.change import ChangeSection
from sylvest.workflow.config.dates import OWN_SECTIONS, periods, with_shared_keys
from sylvest.workflow.config.positions import PositionsSection
from sylvest.workflow.config.sections import Crs, Number, Positive, Section, Source, Sources, resolved
from sylvest.workflow.config.trees import TreesSection

FORMAT = 1
MAX_MISSING = 0.1


class AreaSection(Section):
    boundary: Source = None
    cell_size: Positive | None = None
    cell_area: Positive | None = None
    crs: Crs = None
    max_missing: Annotated[Number, Field(ge=0, le=1)] = MAX_MISSING

    @model_validator(mode="after")
    def _one_cell_size(self) -> Self:
        if self.cell_size and self.cell_area:
            raise ValueError("has both `cell_size` and `cell_area`. Keep one.")
        return self


class LidarSection(Section):
    files: Sources
    crs: Crs = None
    heights: str = "auto"
    min_height: Number = 1.3
    drop_classes: Any = "auto"
    ground: str = "auto"
    remove_noise: bool = False
    thin_to: Positive | None = None
    thin_seed: int = 0

    @field_validator("heights")
    @classmethod
    def _terrain_path(cls, heights: str, info: ValidationInfo) -> str:
        return heights if heights in HEIGHTS else resolved(heights, info)

    @model_validator(mode="after")
    def _valid_settings(self) -> Self:
        self.settings()
        return self

    def settings(self) -> LidarSettings:
        classes = self.drop_classes if isinstance(self.drop_classes, list | tuple) else str(self.drop_classes)
        return LidarSettings(
            self.heights,
            self.min_height,
            classes,
            self.ground,
            self.remove_noise,
            None,
            self.thin_to,
            self.thin_seed,
        )


class RasterSection(Section):
    file: Source
    band: Any = None
    crs: Crs = None


class PlotsSection(Section):
    file: Source
    id: str | None = None
    x: str | None = None
    y: str | None = None
    crs: Crs = None
    radius: Any = None
    values: Source = None
    trees: TreesSection | None = None
    design: Literal["random", "stratified", "systematic", "spread", "purposive"] | None = None
    spread: list[str] | None = None
    cluster: str | None = None
    probability: str | None = None
    pre_stratum: str | None = None
    two_phase: bool = False
    evalid: int | None = None

    @field_validator("radius")
    @classmethod
    def _metres_or_column(cls, radius: Any) -> Any:
        if isinstance(radius, str) and re.fullmatch(r"\d+(\.\d*)?", radius):
            radius = float(radius)
        is_length = isinstance(radius, int | float) and not isinstance(radius, bool) and 0 < radius < 10_000
        if not (is_length or radius is None or isinstance(radius, str)):
            raise ValueError(
                f"is {radius!r}, but must be the plots' radius in metres, or a column that holds it."
            )
        return radius

    @model_validator(mode="after")
    def _design_of_evaluation(self) -> Self:
        known = ("id", "x", "y", "crs", "cluster", "probability", "pre_stratum", "two_phase")
        if self.evalid is not None and (stated := [key for key in known if getattr(self, key)]):
            raise ValueError(f"has `evalid`, and FIA's tables settle `{stated[0]}`. Remove that key.")
        return self

    @model_validator(mode="after")
    def _equal_second_phase(self) -> Self:
        if self.two_phase and (self.probability or self.pre_stratum or self.design == "stratified"):
            raise ValueError(
                "has `two_phase`, which takes all points to have had one chance of becoming a plot. For "
                "stratified or unequal chances, use `sylvest estimate phases`."
            )
        return self


class CombinedSection(PlotsSection):
    """A further, independent sample of plots, drawn within `boundary`."""

    boundary: Source = None


class StripsSection(Section):
    file: Source = None
    id: str | None = None
    crs: Crs = None
    azimuth: Number | None = None
    width: Positive | None = None
    spacing: Positive | None = None
    origin: tuple[Number, Number] | None = None
    design: Literal["systematic", "random", "pps"] | None = None
    population: Positive | None = None
    probability: str | None = None
    weighting: Literal["design", "strip"] = "design"
    profile: bool = False
    corridor: Annotated[Positive, Field(le=1000)] = 4.0
    segments: Source = None

    @model_validator(mode="after")
    def _profile_keys(self) -> Self:
        if not self.profile and (idle := self.model_fields_set & {"corridor", "segments"}):
            raise ValueError(f"has `{min(idle)}`, which is for a profiling laser. Add `profile = true`.")
        if self.profile and self.file is None:
            raise ValueError("has `profile`, which needs the flight lines as its `file`.")
        if self.segments and "corridor" in self.model_fields_set:
            raise ValueError(
                "has `segments` that are measured already, so it takes no `corridor`. Remove it."
            )
        return self

    @model_validator(mode="after")
    def _layer_or_layout(self) -> Self:
        if self.file is not None:
            if self.spacing or self.origin or self.azimuth is not None:
                raise ValueError(
                    "has a `file`, so it takes no `azimuth`, `spacing` or `origin`. Remove them."
                )
        elif self.azimuth is None or not (self.width and self.spacing):
            raise ValueError("needs either a `file`, or all of `azimuth`, `width` and `spacing`.")
        elif self.design == "pps" or self.probability:
            raise ValueError(
                "lays strips out evenly, so they have no probabilities of their own. Give a `file`."
            )
        return self


class ZonesSection(Section):
    file: Source
    field: str | None = None
    crs: Crs = None
    groups: dict[str, Annotated[list[StrictStr | StrictInt], Field(min_length=1)]] = Field(
        default_factory=dict
    )


class StandsSection(Section):
    file: Source
    id: str | None = None
    crs: Crs = None
    group: str | None = None
    add_up: bool = False
    estimator: Literal["kriged", "eblup"] | None = None


class VariableSection(Section):
    formula: str | None = None
    model: Source = None
    unit: str = ""
    link: str = "identity"
    by: str | None = None
    select: str | None = None
    max_vif: Number = 5.0
    regressor: Any = None
    seed: int = 0
    fit_to: str = "plots"
    blocks: Positive | None = None
    neighbours: StrictInt | None = None
    baseline: str | None = None
    fallback: Number | None = None
    variance: Literal["loo", "g", "residual", "gregoire"] = "loo"
    carbon_fraction: Annotated[Number, Field(gt=0, le=1)] | None = None

    # What only the whole survey can tell: what '.' stands for, and which field values share their neighbours.
    _metrics: tuple[str, ...] = PrivateAttr(())
    _rasters: tuple[str, ...] = PrivateAttr((".",))
    _together: tuple[str, ...] = PrivateAttr(())

    @model_validator(mode="after")
    def _valid_model(self) -> Self:
        if (self.formula is None) == (self.model is None):
            raise ValueError("needs either a `formula`, or a saved `model`.")
        if self.formula and re.match(r"[\w\s()]+=[^=~]*$", self.formula):
            raise ValueError(
                f"has the `formula` {self.formula[:120]!r}. A model takes '~' in place of '=', as in "
                "'agb ~ h_p90', and a comparison takes '=='."
            )
        if formula := self.parsed:
            make_recipe(formula, **self.fitting)
        elif idle := self.model_fields_set & {"by", *self.fitting}:
            if self.formula is not None:
                raise ValueError(
                    f"has the `formula` {self.formula[:120]!r}, which has no '~' and so fits no model. Write the "
                    f"field value, '~' and the predictors, as in 'agb ~ h_p90'. Only then does `{min(idle)}` apply."
                )
            raise ValueError(f"fits no model, so `{min(idle)}` has no meaning there. Remove it.")
        if (second := self.parsed_baseline) and not (formula and second.target == formula.target):
            raise ValueError("needs a `formula` and a `baseline` with the same left side.")
        _ = self.measured
        return self

    @property
    def parsed(self) -> Formula | None:
        dot = (*self._metrics, *self._rasters)
        return parse_formula(self.formula, dot) if self.formula and "~" in self.formula else None

    @property
    def parsed_baseline(self) -> Formula | None:
        return parse_formula(self.baseline, self._rasters) if self.baseline else None

    @property
    def together(self) -> tuple[str, ...]:
        return self._together

    @property
    def measured(self) -> Expression | None:
        """The field value, where the formula has no predictors and the plots alone must do."""
        if formula := self.parsed:
            return None if formula.terms or self.by or self.baseline else formula.target
        return None if self.formula is None else parse_expression(self.formula)

    @property
    def target(self) -> Expression:
        """The field value."""
        formula = load_model(self.model).formula if self.model else self.parsed
        return formula.target if formula else parse_expression(str(self.formula))

    @property
    def formulas(self) -> list[Formula]:
        """Those of the model and of its baseline."""
        main = load_model(self.model).formula if self.model else self.parsed
        return [each for each in (main, self.parsed_baseline) if each]

    @property
    def predictors(self) -> dict[str, bool]:
        """Each predictor that it names, and whether that is a class."""
        if self.model:
            model = load_model(self.model)
            return {name: name in model.categorical for name in model.predictors}
        named = {name: name in each.categorical for each in self.formulas for name in each.predictors}
        return named | ({self.by: True} if self.by else {})

    @property
    def fitting(self) -> dict[str, Any]:
        keys = ("link", "select", "max_vif", "regressor", "seed", "fit_to", "blocks", "neighbours")
        return {key: getattr(self, key) for key in keys}


class RatioSection(Section):
    numerator: str
    denominator: str
    unit: str = ""


class DateSection(Section):
    """One date's inputs, completed from the sections that all dates share."""

    year: Number
    lidar: LidarSection | None = None
    rasters: dict[str, RasterSection] = Field(default_factory=dict)
    plots: PlotsSection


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


def parsed_toml(text: str, name: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{name}: is nested too deeply to be a survey file.") from None
    except ValueError as error:
        found = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1].strip(" \t") if found else ""
        raise InputError(
            f"{name}: is not valid TOML: {error}. {redacted(line)[:200]!r}: {_cure(line)}"
        ) from None


def _cure(line: str) -> str:
    if re.search(r"[^\S \t]", line):
        return "it holds a no-break space or the like, as text pasted from mail does. Type it again."
    if "\\" in line:
        return "write paths with /, or put them in 'single quotes'."
    if re.search("[“”„‘’]", line):
        return 'replace the curly quotes with straight ones (").'
    if re.search(r"=\s*\d+,\d", line):
        return "write numbers with a decimal point."
    return 'each line is a [section] or a key = value, with text in "quotes", and no key comes twice.'
