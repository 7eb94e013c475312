"""From policies to clusters that are large and diverse enough."""
