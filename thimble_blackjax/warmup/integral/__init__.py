"""Tuning the passes that give an integral."""
