"""The insurer: holds features, claims and the CKKS secret key."""
