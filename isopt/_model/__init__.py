"""What the user declares: expectations, sources and losses."""
