"""Public parts for a sampling loop of one's own."""
