"""Keys, sealed messages, their order and their record. Nothing here does I/O."""
