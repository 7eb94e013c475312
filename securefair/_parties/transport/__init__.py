"""How messages travel: in memory, through a folder, or over HTTPS."""
