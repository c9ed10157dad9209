"""Posterior marginals and joint draws, from the Gaussians that Laplace or EP leave at each theta."""
