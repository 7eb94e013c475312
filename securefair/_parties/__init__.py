"""The parties as real processes: their homes, messages, routes and records."""
