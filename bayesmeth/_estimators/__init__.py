"""Estimators of the evidence that know a `Problem`, and no model."""
