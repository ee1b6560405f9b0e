"""What a user supplies, and how two models are told apart."""
