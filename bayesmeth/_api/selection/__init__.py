"""The parts of `select`: its kinds of search, and what they share."""
