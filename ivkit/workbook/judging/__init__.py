"""Judge a notebook's numbers against the printed ones, and add up the verdicts."""
