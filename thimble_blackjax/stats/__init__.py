"""Ratios of weighted means, their errors and their tails. Knows nothing of models or runs."""
