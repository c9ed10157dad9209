"""Evidence with Monte Carlo error only: importance sampling around a grid filter."""
