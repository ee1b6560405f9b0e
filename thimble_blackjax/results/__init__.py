"""The result container, estimates and diagnostics. Reads draws, never samples."""
