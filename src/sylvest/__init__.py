"""Forest biomass, area and change from LiDAR and field plots, with honest standard errors."""

from importlib import import_module
from typing import Any

__version__ = "0.2.0"

# The public names, by chapter of the API reference and by module. Each is imported on first use, so that
# `import sylvest` and `sylvest --help` load no heavy library.
_CHAPTERS = {
    "Surveys": {
        "workflow.run": "run",
        "workflow.estimate": "estimate",
        "workflow.demo": "demo",
        "workflow.init.draft": "init_survey",
        "workflow.check": "check_survey",
        "workflow.survey": "load_survey Survey",
        "workflow.outputs.result": "Result",
    },
    "Point clouds": {
        "lidar.inspection": "inspect_points",
        "lidar.api": "grid_metrics plot_metrics terrain_raster canopy_raster",
        "lidar.tree_tops": "tree_tops",
        "lidar.rewriting": "write_points",
        "lidar.profiles": "profile_metrics match_plots",
        "lidar.metrics.echoes": "Echoes",
    },
    "Models": {
        "models.fit": "fit",
        "models.stored": "load_model",
        "workflow.predict.command": "predict",
        "models.allometry.plots": "plot_values",
        "models.allometry.tables": "equations",
        "models.model": "Model",
    },
    "Estimates from tables": {
        "workflow.tables.strips": "estimate_strips",
        "workflow.tables.phases": "estimate_phases",
        "workflow.tables.areas": "estimate_areas",
        "workflow.tables.small_areas": "estimate_small_areas",
        "workflow.national.fia": "estimate_fia",
        "workflow.national.gedi": "estimate_gedi",
        "workflow.emissions.estimating": "estimate_emissions",
        "estimation.inventory": "inventory Baseline",
        "estimation.results": "Inventory",
        "estimation.estimate": "Estimate",
        "estimation.areas": "Areas",
        "workflow.emissions.results": "Emissions",
        "estimation.core.tally": "Tally",
        "estimation.core.design": "StripDesign PlotDesign",
        "estimation.core.predictions": "Moments",
    },
    "Sample design": {
        "sampling.plots": "sample",
        "sampling.strips": "sample_strips",
        "sampling.saved.sample": "load_sample Sample",
        "sampling.comparison": "compare_strategies",
        "sampling.change": "estimate_coordinated",
        "sampling.surveys": "combine_surveys FieldSurvey",
        "frame.tracts": "Tract",
        "frame.inclusion": "InclusionZones",
    },
    "Simulation": {
        "workflow.simulate.commands": "simulate plan",
        "simulation.plan": "Plan",
        "simulation.populations.copula": "copula fit_copula",
        "simulation.populations.population": "copula_population",
        "simulation.populations.fields": "Patchiness",
    },
    "Errors": {"errors": "InputError SylvestWarning"},
}

# What is public of each class. `__init__` marks those that users make themselves.
_MEMBERS = {
    "Areas": "hectares matrix table estimate",
    "Baseline": "__init__",
    "Echoes": "x y height intensity classification return_number number_of_returns",
    "Emissions": "table reductions estimate",
    "Estimate": "__init__ values covariance se df labels notes confidence interval sum difference ratio combine"
    " minus stack to_frame plot",
    "FieldSurvey": "__init__",
    "InclusionZones": "__init__ areas tree_factors plot_factors raster_values",
    "Inventory": "table details estimate per carbon co2e scaled plot",
    "Model": "coefficients covariance accuracy predictors observed fitted held_out residuals diagnostics predict"
    " prediction_error outside_range gradient summary plot save",
    "Moments": "from_cells",
    "Patchiness": "__init__",
    "Plan": "strips plots flown_km cost se_percent table plot",
    "PlotDesign": "__init__",
    "Result": "table models plots plot_shifts stands stand_groups carbon error_budget audit warnings plot view_plot save",
    "Sample": "layer assign summary plot save",
    "StripDesign": "__init__",
    "Survey": "path plot",
    "Tally": "__init__ table from_cells sum",
    "Tract": "__init__ square line ell",
}

_HOMES = {
    name: module
    for modules in _CHAPTERS.values()
    for module, names in modules.items()
    for name in names.split()
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'sylvest' has no attribute {name!r}")
    return getattr(import_module(f"sylvest.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
