"""The pricing method: design matrices, losses, solvers, intervals and the model file."""
