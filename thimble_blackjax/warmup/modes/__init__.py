"""Finding the separate modes of a weight, and joining them."""
