"""Each estimator by name, composed from the evidence. One that does not apply gives None."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sylvest.errors import listed
from sylvest.estimation import assisted, poststrata, strips
from sylvest.estimation.core.linearised import Linearised
from sylvest.estimation.core.scores import quotient, sums_by
from sylvest.estimation.evidence import Evidence
from sylvest.estimation.hierarchical import hierarchical as hierarchical_mean
from sylvest.estimation.outcome import EstimatorResult, Remark

ONE_STRIP = "its plots lie in one strip, which cannot show how strips differ"
CLUSTERED = "plots lie in the strips, and count as clustered by them"
TRUSTS_MODEL = "holds only if the model does: its bias is unknown and not in the standard error"
NO_PREDICTIONS = "no predictions here"
SECOND_SOURCE = "assisted by a second, wall-to-wall model"


class Estimators:
    """The estimators of one body of evidence. Each is computed once, when first asked for."""

    def __init__(self, evidence: Evidence) -> None:
        self.evidence = evidence.pooled()
        self._done: dict[str, EstimatorResult | None] = {}

    def __getitem__(self, name: str) -> EstimatorResult | None:
        if name not in self._done:
            self._done[name] = ESTIMATORS[name](self)
        return self._done[name]

    def field(self) -> EstimatorResult:
        """ȳ, weighted by the design, with variance s² / n under simple random sampling."""
        e = self.evidence
        mean = e.sample.mean(e.observed, assisted.PLOTS)
        lonely = e.sample.over_groups(e.sample.group_sizes == 1) > 0
        remarks: tuple[Remark, ...] = (
            (
                lonely & (e.sample.counts > 1),
                "a stratum of the sample has one plot, so the variance is a rough one",
            ),
        )
        if e.in_strips and strips.hold_the_plots(e.in_strips.totals.design, len(e.inside) / len(e.observed)):
            mean = strips.field_in_strips(e.in_strips, e.observed[e.inside], mean)
            most = "all" if len(e.inside) == len(e.observed) else "most"
            one = e.in_strips.in_targets(np.ones(len(e.in_strips.cells))) < 2
            remarks = (
                (True, f"{most} {CLUSTERED}"),
                (one, ONE_STRIP),
            )
            return self._of_plots(mean, remarks=remarks, blind=one)
        return self._of_plots(mean, remarks=remarks, borrows=True)

    def model_assisted(self) -> EstimatorResult | None:
        """The mean prediction over all cells, plus ē."""
        e = self.evidence
        return None if e.totals or e.points else self._corrected()

    def two_phase(self) -> EstimatorResult | None:
        """The mean prediction over the first-phase points, plus ē."""
        return self._corrected() if self.evidence.points else None

    def _corrected(self) -> EstimatorResult | None:
        e = self.evidence
        if not (e.fit and e.sums and e.predicted_mean):
            return None
        correction = assisted.correction(e.sample, e.observed, e.fit, e.sums, e.variance)
        remarks = (np.isnan(e.predicted_mean.values), NO_PREDICTIONS), (bool(e.second), SECOND_SOURCE)
        if not (e.points and e.second):
            return self._of_plots(e.predicted_mean + correction, borrows=True, remarks=remarks)
        wall = assisted.correction(e.sample, e.observed, e.second.fit, e.second.sums, e.variance)
        share = np.minimum(quotient(e.sample.counts, e.points.sample.counts), 1)
        both = assisted.two_sources(correction, wall, share)
        if e.variance == "residual":
            both = both.error_times(np.sqrt(1 - 1 / e.sample.units))
        # Both parts come from the same plots, so their degrees of freedom do not add.
        df = np.minimum(both.sources[assisted.PLOTS].df, e.sample.units - 2 * e.fit.coefficients)
        return self._of_plots(
            Linearised(e.predicted_mean.values + both.values, both.sources, df), remarks=remarks, borrows=True
        )

    def two_stage(self) -> EstimatorResult | None:
        e = self.evidence
        if not (e.in_strips and e.fit) or e.sizes is None:
            return None
        if e.variance != "gregoire":
            return self._of_strips(strips.two_stage(e.in_strips, *self._strip_residuals(), e.sizes))
        observed = (e.observed - (e.second.fit.predicted if e.second else 0))[e.inside]
        mean = strips.two_stage_gregoire(e.in_strips, *self._strip_residuals(), observed, e.sizes)
        return self._of_strips(mean, (True, "Gregoire's variance, which is unbiased but noisy"))

    def ratio(self) -> EstimatorResult | None:
        plots = self.evidence.in_strips
        return self._of_strips(strips.ratio(plots, *self._strip_residuals())) if plots else None

    def poststratified(self) -> EstimatorResult | None:
        """The strata's `ratio`, `model_assisted` or `field` means, weighted by the strata's known sizes."""
        e, targets = self.evidence, self.evidence.targets
        base = self["ratio"] or self["model_assisted"] or self["field"]
        if base is None or e.sizes is None or e.points or not targets.stratified:
            return None
        means, at = base.error, targets.wholes
        if (
            not e.totals
            and e.design == "random"
            and np.ptp(e.sample.weight) == 0
            and len(e.sample.group_sizes) == 1
        ):
            means = poststrata.unconditional(means, targets, e.sizes, base.units)
        error = poststrata.poststratified(means, targets, e.sizes)
        if e.totals:
            error = error.with_df(strips.BETWEEN, means.sources[strips.BETWEEN].df[at])
        remarks = [(_at(where, at), text) for where, text in base.remarks]
        remarks.append((np.isnan(error.values) & base.available[at], "a stratum has no predictions"))
        if targets.pooled is not None:
            texts = [f"{listed(targets.strata[row])} pooled: too few plots" for row in targets.pooled]
            remarks.append((targets.pooled.sum(axis=1) > 1, np.array(texts, object)))
        return EstimatorResult(
            error=error,
            at=at,
            plots=base.plots[at],
            units=base.units[at],
            available=base.available[at],
            blind=_at(base.blind, at),
            borrows=base.borrows,
            remarks=tuple(remarks),
        )

    def synthetic(self) -> EstimatorResult | None:
        """The mean prediction, uncorrected."""
        e = self.evidence
        if e.predicted_mean is None:
            return None
        unseen = np.isnan(e.predicted_mean.values)
        remarks = (
            (unseen, "no strip crosses it" if e.totals else NO_PREDICTIONS),
            (~unseen, "predictions alone: the bias is unknown, so there is no standard error"),
        )
        outcome = self._of_plots(Linearised(e.predicted_mean.values), remarks=remarks)
        return replace(outcome, available=np.ones(len(unseen), bool))

    def model_based(self) -> EstimatorResult | None:
        """The mean prediction over all cells, with variance d' Cov(β̂) d."""
        return None if self.evidence.totals or self.evidence.points else self._trusting()

    def hybrid(self) -> EstimatorResult | None:
        """The mean prediction over strips or points, with that design's variance plus d' Cov(β̂) d."""
        e = self.evidence
        if not (e.totals or e.points) or not (outcome := self._trusting()):
            return None
        seen = e.totals.crossings if e.totals else e.points.sample.counts if e.points else 0
        alone = (seen < 2) & (e.totals is None or e.totals.design.inclusion.min() < 1)
        remark = alone, "one strip or point cannot show the sampling error"
        available = outcome.available & (seen > 0)
        return replace(outcome, available=available, blind=alone, remarks=(*outcome.remarks, remark))

    def _trusting(self) -> EstimatorResult | None:
        e = self.evidence
        if e.covariance is None or not (e.predicted_mean and e.sums) or e.sums.mean_gradients is None:
            return None
        model = assisted.coefficient_error(e.sums.mean_gradients, e.covariance, self._model_df())
        remarks = (np.isnan(e.predicted_mean.values), NO_PREDICTIONS), (True, TRUSTS_MODEL)
        return self._of_plots(e.predicted_mean + model, remarks=remarks)

    def hierarchical(self) -> EstimatorResult | None:
        e = self.evidence
        if (
            e.covariance is None
            or not (e.second and e.second.moments)
            or e.second.sums.mean_gradients is None
        ):
            return None
        design = e.totals.design if e.totals else None
        mean = hierarchical_mean(
            e.second.sums.mean_gradients, e.second.moments, e.covariance, self._model_df(), design
        )
        return self._of_plots(mean, remarks=((True, TRUSTS_MODEL),))

    def _model_df(self) -> int:
        e = self.evidence
        return e.sample.units - (0 if e.covariance is None else len(e.covariance))

    def _strip_residuals(self) -> tuple[np.ndarray, np.ndarray]:
        e = self.evidence
        assert e.fit is not None
        return e.fit.residuals(e.observed)[e.inside], e.fit.errors(e.observed, e.variance)[e.inside]

    def _of_plots(self, error: Linearised, **options: Any) -> EstimatorResult:
        sample = self.evidence.sample
        at = np.arange(sample.targets.size)
        return EstimatorResult(
            error=error,
            at=at,
            plots=sample.plots,
            units=sample.counts,
            available=sample.counts > 0,
            **options,
        )

    def _of_strips(self, error: Linearised, *remarks: Remark) -> EstimatorResult:
        e, inside = self.evidence, self.evidence.in_strips
        assert inside is not None
        sample, at = inside.sample, np.arange(e.targets.size)
        plots = (
            sample.counts if e.sample.units == len(e.observed) else sample.distinct(e.sample.plot[e.inside])
        )
        uncertain = inside.totals.design.inclusion[inside.part_strip] < 1
        one = (inside.strips_with_plots < 2) & (sums_by(inside.part_target, uncertain, len(at)) > 0)
        return EstimatorResult(
            error=e.offset + error,
            at=at,
            plots=plots,
            units=sample.counts,
            available=inside.strips_with_plots > 0,
            blind=one | (sample.counts < 2),
            remarks=((one, ONE_STRIP), (bool(e.second), SECOND_SOURCE), *remarks),
        )


def _at(where: np.ndarray | bool, at: np.ndarray) -> np.ndarray | bool:
    return where[at] if isinstance(where, np.ndarray) else where


ESTIMATORS: dict[str, Callable[[Estimators], EstimatorResult | None]] = {
    "field": Estimators.field,
    "model_assisted": Estimators.model_assisted,
    "two_stage": Estimators.two_stage,
    "ratio": Estimators.ratio,
    "two_phase": Estimators.two_phase,
    "poststratified": Estimators.poststratified,
    "synthetic": Estimators.synthetic,
    "model_based": Estimators.model_based,
    "hybrid": Estimators.hybrid,
    "hierarchical": Estimators.hierarchical,
}
