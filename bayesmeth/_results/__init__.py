"""Results as labelled arrays, and their storage."""
