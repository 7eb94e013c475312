"""From clusters to the rows that are released."""
