"""The integration domain: start plane, flow and effective action. Knows no sampler."""
