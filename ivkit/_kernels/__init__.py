"""Compiled loops, and the thin Python layers that validate and allocate for them."""
