"""What a run leaves on disk: tables, tracks and the report."""
