"""The contract between a solver and whoever holds the labels: which rows, and which sums."""
