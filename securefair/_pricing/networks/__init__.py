"""The model classes that use a network: one for each group, or a shared last layer."""
