"""The estimators that `ivkit fit` offers. This module is light, so that --help is instant."""

from ..model.abilities import ESTIMATORS

METHODS = ESTIMATORS
# The classics, and one estimator from each paper on linear models.
DEFAULT_METHODS = ("ols", "tsls", "liml", "fuller", "hful", "wciv", "model_average", "wid_2sls")
