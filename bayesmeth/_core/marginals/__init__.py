"""Posterior marginals and joint draws, from the Gaussians that Laplace and EP leave behind."""
