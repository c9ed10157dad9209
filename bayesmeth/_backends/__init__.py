"""Sampling with PyMC and Stan, and the evidence from their draws."""
