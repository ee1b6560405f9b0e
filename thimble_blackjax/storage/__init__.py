"""Runs, plans and checkpoints in files."""
