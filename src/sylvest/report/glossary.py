"""Terms and sources of variance in plain words, and the works that the report cites."""

from sylvest.estimation.registry import ESTIMATORS

# The manual's page of concepts has these too: `python -m docs.scripts.pictures` copies them there.
TERMS = {
    "Bias": "An error that leans the same way in every repeat of a survey. More plots do not shrink it.",
    "Cell": "A square of the map, about the size of a plot.",
    "Coverage": "How often intervals hold the true value, over many repeats of a survey.",
    "Design": "The rule by which plots or strips were chosen.",
    "Design-based": "Trusts the way in which the plots were drawn. A poor model widens the interval.",
    "Domain": "A part of the area that gets its own estimate, such as a municipality.",
    "Estimator": "A formula that turns plots and predictions into an estimate.",
    "Held-out": "Predicted by a model that was fitted without that plot.",
    "Interval": "The range of true values that fit the data. Its level says in how many of 100 surveys it holds the truth.",
    "Metric": "A number that sums up the LiDAR echoes of a cell or plot, such as their mean height.",
    "Model-assisted": "The map's mean, corrected by the plots' residuals. It is design-based.",
    "Model-based": "Trusts the model. If that is wrong, so is the estimate, and the interval does not show it.",
    "Probability sample": "Places chosen by chance, where every place had a known chance above zero.",
    "Residual": "A plot's measured value less its prediction.",
    "RMSE": "Root mean square error: the typical error of one cell's or plot's prediction.",
    "Stand": "A small area that seldom holds a plot, so that its figure is model-based.",
    "Standard error": "How far an estimate typically moves if the sample is drawn anew. Its square is the variance.",
    "Stratum": "A class of land whose area is known, such as a forest type. Strata make estimates more precise.",
    "Strip": "A band of land under one flight line.",
    "Wall to wall": "Covering the whole area.",
}

_WITHIN = "Which plots were measured in the strips", "More plots, or a better model, would reduce it."
_PLOTS = "Which plots were measured", "More plots would reduce it, and so would better predictions."
SOURCES = {
    "strips": ("Which strips were flown", "More strips would reduce it."),
    "within strips": _WITHIN,
    "single plots": _WITHIN,
    "residuals": _WITHIN,
    "plots": _PLOTS,
    "first phase": ("Where the first-phase points fell", "More points would reduce it."),
    "baseline": ("Where the first-phase points fell", "More points would reduce it."),
    "model": ("The model's coefficients", "More plots would reduce it."),
    "unseen errors": ("An allowance for rare errors of the map", "More plots would reduce it."),
    "LiDAR sample": ("The sample that the second model was fitted to", "A larger one would reduce it."),
}

VERDICTS = {
    "holds": "The interval covered the truth about as often as it should, with a standard error near the true one.",
    "too narrow": "The interval covered the truth clearly too seldom, or its standard error was far too small. Do not rely on it.",
    "cannot tell": "The audit found no proof either way. The column reason of audit.csv says why.",
    "too wide": "The standard error is clearly overstated, so the interval errs on the safe side.",
    "not audited": "The warnings say why.",
}

TABLES = {
    "change_accuracy.csv": "User's accuracy is the share of what is mapped as a class that truly is that class. "
    "Producer's accuracy is the share of a true class that the map finds.",
    "change_matrix.csv": "The number of plots by the class that they were mapped as, in rows, and the class that "
    "was observed, in columns. Each plot was mapped without its own class.",
    "class_models.csv": "Each model of the classes that was tried, with its cross-validated accuracy. A p-value "
    "near 0 in the deviance or Pearson test speaks against a model. With each plot as a group of its own the "
    "tests are rough: one plot that is mapped wrongly with confidence can fail Pearson's.",
    "class_coefficients.csv": "The chosen model: the log odds of each class against the first, with Wald's test "
    "that a coefficient is 0. A model that needed a penalty has no standard errors.",
}
HEADINGS = {"se": "std. error", "ci_low": "interval from", "ci_high": "to", "n_plots": "plots"}
HEADINGS |= {"deviance_p": "its p", "pearson_p": "its p", "pearson": "Pearson χ²", "wald": "Wald χ²"}

_CJFR = "Canadian Journal of Forest Research"
# By the words that cite each work in the text.
REFERENCES = {
    "Axelsson 2000": "Axelsson, P. 2000. DEM generation from laser scanner data using adaptive TIN models. "
    "International Archives of Photogrammetry and Remote Sensing 33(B4): 110–117.",
    "Deville 1999": "Deville, J.-C. 1999. Variance estimation for complex statistics and estimators: "
    "linearization and residual techniques. Survey Methodology 25: 193–203.",
    "Grafström and Schelin 2014": "Grafström, A. and Schelin, L. 2014. How to select representative samples. "
    "Scandinavian Journal of Statistics 41: 277–290.",
    "Kott and Liu 2009": "Kott, P.S. and Liu, Y.K. 2009. One-sided coverage intervals for a proportion estimated "
    "from a stratified simple random sample. International Statistical Review 77: 251–265.",
    "Prentius et al. 2021": "Prentius, W., Zhao, X. and Grafström, A. 2021. Combining environmental area frame "
    "surveys of a finite population. Journal of Agricultural, Biological and Environmental Statistics 26: 250–266.",
    "Mandallaz et al. 2013": "Mandallaz, D., Breschan, J. and Hill, A. 2013. New regression estimators in "
    "forest inventories with two-phase sampling and partially exhaustive information: a design-based Monte "
    f"Carlo approach with applications to small-area estimation. {_CJFR} 43: 1023–1031.",
    "Monnet and Mermin 2014": "Monnet, J.-M. and Mermin, E. 2014. Cross-correlation of diameter measures for the "
    "co-registration of forest inventory plots with airborne laser scanning data. Forests 5: 2307–2326.",
    "Næsset et al. 2013": "Næsset, E., Bollandsås, O.M., Gobakken, T., Gregoire, T.G. and Ståhl, G. 2013. "
    "Model-assisted estimation of change in forest biomass over an 11 year period in a sample survey supported "
    "by airborne LiDAR: a case study with post-stratification to provide “activity data”. "
    "Remote Sensing of Environment 128: 299–314.",
    "Satterthwaite 1946": "Satterthwaite, F.E. 1946. An approximate distribution of estimates of variance "
    "components. Biometrics Bulletin 2: 110–114.",
    "Wilson 1927": "Wilson, E.B. 1927. Probable inference, the law of succession, and statistical inference. "
    "Journal of the American Statistical Association 22: 209–212.",
    "Wolter 2007": "Wolter, K.M. 2007. Introduction to Variance Estimation, 2nd edition. Springer, New York.",
    "Zhao 2021": "Zhao, X. 2021. Design-based sampling methods for environmental monitoring. Doctoral thesis, "
    "Swedish University of Agricultural Sciences, Umeå. Acta Universitatis Agriculturae Sueciae 2021:51.",
} | {cited: entry for each in ESTIMATORS.values() for cited, entry in each.references.items()}
