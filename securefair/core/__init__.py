"""The method on arrays: randomized response, and least squares in the clear and encrypted."""

__all__: list[str] = []
