import re

import pytest

from sylvest.report.glossary import REFERENCES
from sylvest.report.methods import methods, references
from sylvest.report.results import read_results
from tests.report import runs
from tests.workflow.surveys import County


def check(folder, said, unsaid):
    paragraphs = methods(read_results(folder))
    text = " ".join(paragraphs)
    assert [each for each in said if each not in text] == []
    assert [each for each in unsaid if each in text] == []
    cited = set(re.findall(r"(?:\(|; )([A-Z][^();]* \d{4})(?=[;)])", text))
    assert cited
    assert sorted(references(paragraphs)) == sorted(REFERENCES[each] for each in cited)


def test_a_systematic_strip_survey(strip_survey):
    said = [
        *("144.0 ha", "2 strata", "120 field plots", "leave out 1 plot", "Of the 30 strips", "10 were flown"),
        *(
            "40 m wide",
            "48.00 ha (33%)",
            "successive differences",
            "biomass × 0.5",
            "without the plot itself",
        ),
        "biomass was estimated by the post-stratified, model-assisted ratio estimator",
        "tall was estimated by the design-weighted mean of the plots (Cochran 1977), with the strips as clusters",
    ]
    check(strip_survey, said, ["LiDAR metrics", "first-phase", "local means", "model of tall"])


@pytest.mark.parametrize(
    ("kind", "said", "unsaid"),
    [
        (
            runs.plots_alone,
            ["simple random sample", "mean of the plots"],
            ["model", "strip", "Cells", "strata"],
        ),
        (runs.plots_in_strata, ["post-stratification: the strata's plot means"], ["model", "clusters"]),
        (runs.purposive, ["not to be a probability sample", "Ståhl"], ["random sample", "model-assisted"]),
        (runs.random_strips, ["without replacement", "model's own residuals"], ["successive", "post-strat"]),
        (runs.two_phases, ["120 first-phase points, of which 40 were", "two-phase regression"], ["strip"]),
        (runs.ratios, ["estimate of biomass over that of tall", "of all cells"], ["strip", "Carbon"]),
        (
            runs.two_dates,
            ["5 years", "cleared where agb_2 < 0.1 * agb_1", "directly"],
            ["ready map", "flight"],
        ),
    ],
)
def test_the_methods_are_those_of_the_run(tmp_path, kind, said, unsaid):
    check(kind(County(tmp_path), published=False), said, unsaid)
