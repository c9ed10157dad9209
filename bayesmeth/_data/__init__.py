"""Sites from files, annotations and simulation."""
