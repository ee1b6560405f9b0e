"""The tuned Markov chains behind `sample`, one kind a file."""
