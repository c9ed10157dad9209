"""The parts of `compare`, `accuracy` and `calibration`."""
