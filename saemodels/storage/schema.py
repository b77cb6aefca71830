"""The allow-list: what a saved file holds of each of our classes, by record name.

A class also has the entries of its bases. To save another attribute, add its name here, and say in
`migrations` what it is in older files.
"""

import enum

from saemodels.storage.records import record_names


class Kind(enum.Enum):
    """What an attribute holds, which decides how it is written."""

    FIGURES = "Settings, estimates, and figures by area. Always written."
    RECORDS = "Survey records. None with remove_data."
    ROWS = "Labels or a sparse matrix of survey rows. Empty with remove_data."
    CENSUS = "Census records, or a way to them. Always None."
    HOOKS = "A dict that a subclass's hooks may fill. Each item is screened for records."


def _entry(figures: str = "", **others: str) -> dict[str, Kind]:
    kinds = {"figures": figures} | others
    return {name: Kind[kind.upper()] for kind, names in kinds.items() for name in names.split()}


_REGRESSION = _entry("formula design endog_names exog_names notes", rows="dropped")
_RESULTS = _entry("model method sigma2_u converged")
_LIKELIHOOD = _RESULTS | _entry("fit nobs k_params llf llf_restricted")

SCHEMA: dict[str, dict[str, Kind]] = {
    "AreaEstimates": _entry(
        "table notes settings adjustments pivots area_levels other_intervals normal_bounds "
        "respondents"
    ),
    # Designs
    "design.array": _entry("names column_names variables terms"),
    "design.factor": _entry("name code transforms levels reads private"),
    "design.reading": _entry("kind values ordered shared"),
    "design.formula": _entry(
        "column_names variables objects level_columns levels flags factors terms row_dependent "
        "areas"
    ),
    "design.term": _entry("name factors start stop blocks"),
    # Transforms
    "transform.arcsine": {},
    "transform.box-cox": _entry("parameter shift ceiling"),
    "transform.custom": _entry("name bounds functions args arg_values"),
    "transform.dual": _entry("parameter shift"),
    "transform.log": _entry("name bounds shift"),
    "transform.log-shift": _entry("parameter"),
    "transform.logit": {},
    "transform.none": {},
    # Area-level models
    "FayHerriot": _REGRESSION
    | _entry(
        "areas area_column transform bounds area_exog in_sample exog sampling_var fixed "
        "known_values",
        records="endog direct direct_var area_data",
    ),
    "BayesFayHerriot": _entry("prior"),
    "MeasurementErrorFayHerriot": _entry("noisy_names exog_var exog_var_sources"),
    "RobustFayHerriot": _entry("k outliers max_shift"),
    "SpatialFayHerriot": _entry("places neighbors own_places"),
    "FayHerriotResults": _LIKELIHOOD | _entry("fixed prediction"),
    "BayesFayHerriotResults": {},
    "MeasurementErrorFayHerriotResults": {},
    "RobustFayHerriotResults": {},
    "AreaFit": _entry("params cov_params sigma2_u converged notes method", hooks="extra state"),
    "AreaPrediction": _entry("mean variance shrinkage"),
    "Contamination": _entry("variances shares weights"),
    "Posterior": _entry("sigma2_u weights params cov_params converged"),
    "Prior": _entry("name function arguments support"),
    # Unit-level models
    "NestedErrorEBP": _REGRESSION
    | _entry(
        "nobs weighted areas area_name transform unit_id excludes_sample size population_means "
        "layout linear_columns unsaved_columns errors",
        records="endog exog area_codes weights survey beside",
        census="population",
    ),
    "LogitEBP": _entry("nodes unit_size survey_columns census_columns"),
    "MultidimensionalEBP": _entry(
        "nodes cutoff chained predicted deprivations survey_columns census_columns"
    ),
    "NestedErrorResults": _LIKELIHOOD | _entry("sigma2_e transform kept"),
    "LogitResults": {},
    "MultidimensionalResults": {},
    "unit.beside": _entry("frame areas exog values"),
    "ErrorLaw": {},
    "unit.errors": _entry("shares means variances"),
    "unit.fit": _entry(
        "params cov_params sigma2_u sigma2_e effects effect_var llf llf_restricted converged "
        "transform notes errors",
        hooks="extra",
    ),
    "unit.layout": _entry(
        "labels domain area weight squared_weight exog_sum size counted", rows="observed"
    ),
    # SPREE, whose tables are counts by area
    "SPREEModel": _entry(
        "endog_names exog_names notes structure mixed census predicted fixed fill_zeros regressed "
        "sample allocation"
    ),
    "SPREEResults": _RESULTS | _entry("beta_matrix shares"),
    "SPREEAllocation": _entry(
        "rows columns codes regions row_error row_spread col_error col_spread weights counted "
        "known known_shares"
    ),
    "SPREECovariances": _entry("sizes matrices"),
    "SPREEDesignEffects": _entry("sizes effects"),
    "SPREEPredictedCensus": _entry("options", census="results"),
    "SPREESurvey": _entry("sampled shares sampling totals"),
}


def listed_attributes(cls: type) -> dict[str, Kind]:
    """The entries for a class and its bases."""
    return {name: kind for key in record_names(cls) for name, kind in SCHEMA.get(key, {}).items()}
