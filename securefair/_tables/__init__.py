"""Users' tables: reading them as people save them, checking their columns, and writing results."""
