"""The linear algebra of IV: one basis, one leverage, the covariances and the matrices A."""
