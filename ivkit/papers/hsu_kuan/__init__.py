"""Designs and printed numbers of this paper."""
