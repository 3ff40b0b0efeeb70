"""The estimators that `ivkit fit` offers. This module imports nothing, so --help is instant."""

METHODS = (
    *("ols", "tsls", "liml", "fuller", "b2sls", "jive", "hlim", "hful"),
    *("wciv", "wcivf", "md", "wmd", "wmdf", "model_average"),
    *("wid_2sls", "pwid_2sls", "wid_bc_2sls"),
)
# The classics, and one estimator from each paper on linear models.
DEFAULT_METHODS = ("ols", "tsls", "liml", "fuller", "hful", "wciv", "model_average", "wid_2sls")
