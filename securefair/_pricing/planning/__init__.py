"""Choosing the keep probability before a survey, and estimating it afterwards."""
