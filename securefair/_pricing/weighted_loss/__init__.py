"""Group models that minimise the T⁻¹-weighted loss, under a shrinkage that the user sets."""
