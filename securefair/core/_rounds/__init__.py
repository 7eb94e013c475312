"""Weighted sums of values and their products with a design (protocols/rounds.md)."""
