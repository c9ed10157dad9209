"""Figures of results, drawn without pyplot or a display."""
