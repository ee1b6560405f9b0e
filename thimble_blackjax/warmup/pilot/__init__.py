"""Short chains on a contour, and what they show."""
