"""Evidence from posterior draws. Nothing here knows what the draws mean."""
