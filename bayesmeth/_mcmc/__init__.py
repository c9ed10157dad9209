"""NUTS through PyMC or Stan, each with its own statement of the posterior density."""
