"""Least squares by gradient descent under encryption, in one exchange (protocols/one-shot.md)."""
