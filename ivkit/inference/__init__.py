"""Instrument strength, specification tests and weak-instrument-robust confidence sets."""
