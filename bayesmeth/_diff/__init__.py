"""Differential methylation: regions, their false discovery rate, and each site's difference."""
