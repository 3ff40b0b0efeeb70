"""Errors, checks of arguments, limits and atomic writes."""
