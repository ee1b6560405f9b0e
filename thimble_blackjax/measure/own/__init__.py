"""Contours of their own for observables whose signal lies far below their noise."""
