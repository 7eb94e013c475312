"""Sums of one encrypted vector for each person, by reported group (protocols/totals.md)."""
