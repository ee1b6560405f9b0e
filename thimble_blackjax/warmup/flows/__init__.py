"""Tuning the samplers of flowed surfaces."""
