"""Studies of the methods, and the simulated data that they use."""
