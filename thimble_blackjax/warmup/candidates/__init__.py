"""The contours that warm-up can try, and how each is tuned."""
