"""Running chains: stopping, checkpoints, scans and many hosts."""
