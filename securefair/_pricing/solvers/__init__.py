"""Linear and GLM fits: the pooled one, and the groups' from weighted sums over rows."""
