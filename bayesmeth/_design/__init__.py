"""A model and a table of sites, turned into plain arrays."""
