"""Cai and Li: coefficients that vary with an exogenous variable."""
