"""Simulated data, and the studies of methods: comparison, accuracy and calibration."""
