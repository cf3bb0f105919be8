"""Forest biomass, area and change from LiDAR and field plots, with honest standard errors."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Each name is imported on first use, so that `import sylvest` and `sylvest --help` load no heavy library.
_MODULES = {
    "errors": ("InputError", "SylvestWarning"),
    "lidar.api": ("grid_metrics", "plot_metrics", "terrain_raster", "canopy_raster"),
    "lidar.inspection": ("inspect_points",),
    "lidar.metrics.echoes": ("Echoes",),
    "lidar.profiles": ("profile_metrics", "match_plots"),
    "models.allometry.plots": ("plot_values",),
    "models.allometry.tables": ("equations",),
    "models.fit": ("fit",),
    "models.model": ("Model",),
    "models.stored": ("load_model",),
    "estimation.areas": ("Areas",),
    "estimation.core.design": ("PlotDesign", "StripDesign"),
    "estimation.estimate": ("Estimate",),
    "estimation.core.predictions": ("Moments",),
    "estimation.inventory": ("Baseline", "inventory"),
    "estimation.results": ("Inventory",),
    "estimation.core.tally": ("Tally",),
    "sampling.change": ("estimate_coordinated",),
    "sampling.comparison": ("compare_strategies",),
    "sampling.plots": ("sample",),
    "sampling.saved.sample": ("Sample", "load_sample"),
    "sampling.strips": ("sample_strips",),
    "sampling.surveys": ("FieldSurvey", "combine_surveys"),
    "frame.inclusion": ("InclusionZones",),
    "frame.tracts": ("Tract",),
    "simulation.populations.copula": ("copula", "fit_copula"),
    "simulation.populations.fields": ("Patchiness",),
    "simulation.plan": ("Plan",),
    "simulation.populations.population": ("copula_population",),
    "workflow.tables.areas": ("estimate_areas",),
    "workflow.check": ("check_survey",),
    "workflow.init.draft": ("init_survey",),
    "workflow.demo": ("demo",),
    "workflow.emissions.estimating": ("estimate_emissions",),
    "workflow.emissions.results": ("Emissions",),
    "workflow.estimate": ("estimate",),
    "workflow.tables.phases": ("estimate_phases",),
    "workflow.national.fia": ("estimate_fia",),
    "workflow.national.gedi": ("estimate_gedi",),
    "workflow.outputs.result": ("Result",),
    "workflow.predict.command": ("predict",),
    "workflow.run": ("run",),
    "workflow.simulate.commands": ("simulate", "plan"),
    "workflow.survey": ("Survey", "load_survey"),
    "workflow.tables.small_areas": ("estimate_small_areas",),
    "workflow.tables.strips": ("estimate_strips",),
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'sylvest' has no attribute {name!r}")
    return getattr(import_module(f"sylvest.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
