"""Find notebooks, run them side by side, and know which of their reports are still current."""
