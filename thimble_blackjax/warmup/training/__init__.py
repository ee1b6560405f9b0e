"""Training a contour's weights."""
