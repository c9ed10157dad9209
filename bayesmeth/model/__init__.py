"""The model as immutable data, which knows no backend."""
