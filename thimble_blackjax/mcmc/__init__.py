"""BlackJAX kernels, one a file. The tempering ones know no physics."""
