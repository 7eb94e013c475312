"""Anonymisation by pseudo-observations. protocols/anonymisation.md holds the rules (AN-n)."""
