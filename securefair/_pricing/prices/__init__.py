"""From a fitted model to the prices of a table, and how well they predict its claims."""
