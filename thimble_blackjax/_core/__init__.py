"""Types, checks of arguments, size limits, atomic files and compilation."""
