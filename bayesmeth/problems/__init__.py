"""A model and its data as densities of one unconstrained vector, for estimators of the evidence."""
