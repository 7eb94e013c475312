"""What the columns of a table hold, whether it came from a file or from Python."""
