"""The TTP: holds the reported groups, and computes on ciphertexts that it cannot open."""
