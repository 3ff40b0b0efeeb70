"""One family of estimators per module."""
