"""Which method works on a given design: calibrate a world to the data, and race in it."""
