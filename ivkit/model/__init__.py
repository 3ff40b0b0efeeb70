"""From a user's data to a clean sample: the `Model`, its formulas and its checks."""
