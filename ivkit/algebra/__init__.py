"""Arrays in, arrays out: absorption, projection, leverage and covariances."""
