"""The integral itself, by annealed passes between the weight and a normalised reference."""
