"""A user's functions and pytrees as functions of one flat vector."""
