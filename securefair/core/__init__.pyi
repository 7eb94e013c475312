from ._gaussian import epsilon_for as epsilon_for
from ._gaussian import mu_for as mu_for
from ._least_squares import LeastSquares as LeastSquares
from ._least_squares import encrypted_least_squares as encrypted_least_squares
from ._least_squares import least_squares as least_squares
from ._randomized_response import RandomizedResponse as RandomizedResponse
