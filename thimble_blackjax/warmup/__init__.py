"""The choice and tuning of a contour and a sampler."""
