"""What every estimator shares: the model, its factorisations, covariances and the result."""
