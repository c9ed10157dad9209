"""The public functions: each checks its input, runs a method and labels the result."""
