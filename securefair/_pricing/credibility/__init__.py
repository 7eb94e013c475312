"""Credibility for the gap between groups. docs/method.md derives what these modules compute.

Group k's linear predictor is x·β + x·γ_k. The common part β is called the base, and γ the gap.
The base needs no labels beyond P(group | x), so only the gap is shrunk. Arrays are indexed
[group, row] or [contrast, column], and `chances` always means P(group | x).

Start at `fit`. It asks for sums (`exchanges`), solves for P(group | x) (`propensity`) and the gap
(`gap`), and adds the covariance and tests (`estimate`).
"""
