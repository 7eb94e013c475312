"""The collector: it randomizes each person's group once, and seals the answers for the TTP."""
