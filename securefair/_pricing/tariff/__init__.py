"""A model as tables for a rating engine."""
