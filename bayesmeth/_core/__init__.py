"""The native evaluators: Laplace, expectation propagation and the exact filter, on plain arrays."""
