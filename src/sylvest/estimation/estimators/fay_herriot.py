"""Each area's direct estimate, moved towards a regression across the areas (Fay and Herriot 1979)."""

import numpy as np

from sylvest.errors import InputError
from sylvest.estimation.core.poststrata import ENOUGH_PLOTS
from sylvest.estimation.core.result import EstimatorResult
from sylvest.estimation.data import PRASAD_RAO, ByArea
from sylvest.estimation.estimator import Estimator
from sylvest.estimation.estimators.eblup import PLUGGED_IN
from sylvest.estimation.mixed.averaging import LEAST_DF, ON_AVERAGE, RATIOS, MixedFits
from sylvest.estimation.mixed.nested import likeliest
from sylvest.estimation.mixed.regression import AreaRegression


def fay_herriot(data: ByArea) -> EstimatorResult:
    """γ ŷ + (1 − γ) x'β, with γ = A / (A + ψ), averaged over the variance A between areas by its likelihood.

    ψ is the variance of an area's direct estimate ŷ. An area that has none gets x'β.

    >>> areas = pd.DataFrame({"name": [*"abcde"], "volume": [90, 140, 100, 160, 110], "se": [5, 40, 10, 20, 10]})
    >>> found = sv.estimate_small_areas(areas, "volume ~ 1", domain="name", direct_se="se")
    >>> found.estimate("fay_herriot", by="name").values.round()
    array([ 92., 117., 102., 134., 109.])
    """
    at = data.targets.wholes[1:]
    area = data.sample.location.domains[0] - 1
    model = AreaRegression.of(data.observed, data.model, data.sums, scaled=False).of_areas(at)
    if model.df < LEAST_DF:
        raise InputError(
            f"{len(area)} areas with a direct estimate are too few for {model.x.shape[1]} coefficients. "
            "Add areas, or take fewer predictors."
        )
    psi, columns = data.direct_se**2, np.column_stack([model.x, model.y])
    usual = max(model.y @ model.y / model.df, psi.min())

    def fits(ratios: np.ndarray) -> MixedFits:
        variances = usual * ratios[:, None] + psi
        products = (columns.T / variances[:, None, :]) @ columns
        return MixedFits.of(products, np.log(variances).sum(axis=1), model.df, known=True)

    is_plugged_in = data.small_areas == PRASAD_RAO
    ratios = likeliest(lambda each: fits(each).likelihood) if is_plugged_in else RATIOS
    between, gamma, direct = usual * ratios[:, None], np.zeros((len(ratios), len(at))), np.zeros(len(at))
    gamma[:, area], direct[area] = between / (between + psi), model.y
    own = between * (1 - gamma)
    if is_plugged_in:
        own[:, area] += 4 * psi**2 / (between + psi) ** 3 / ((between + psi) ** -2).sum()
    found = fits(ratios).averaged(model.offset + gamma * direct, (1 - gamma)[..., None] * model.means, own)
    lacking = ~np.isin(np.arange(len(at)), area)
    return EstimatorResult(
        error=found.linearised(float(model.df)),
        at=at,
        plots=np.zeros(len(at)),
        units=np.full(len(at), ENOUGH_PLOTS),
        available=np.ones(len(at), bool),
        remarks=(
            (True, ON_AVERAGE),
            (~lacking, "from a direct estimate, whose plots are not counted here"),
            (lacking, "no direct estimate"),
            (is_plugged_in, PLUGGED_IN),
        ),
    )


ESTIMATOR = Estimator(
    fay_herriot,
    needs=(ByArea,),
    position=87,
    rank={ByArea: 0},
    trusts_model=True,
    of_small_areas=True,
    summary="An area's direct estimate, moved towards a regression across the areas, and more so the less "
    "precise it is.",
    method="the model-based predictor of an area-level model",
    references={
        "Fay and Herriot 1979": "Fay, R.E. and Herriot, R.A. 1979. Estimates of income for small places: an "
        "application of James-Stein procedures to census data. Journal of the American Statistical "
        "Association 74: 269–277."
    },
)
