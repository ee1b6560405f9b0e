"""Warm-up: start plane, step sizes, ladder and flow time."""
