"""What a run may measure beside plain means. Each kind has a folder; `base` says what it holds."""
