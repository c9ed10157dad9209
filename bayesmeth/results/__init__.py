"""Results as labelled arrays, with their storage, plots and report."""
