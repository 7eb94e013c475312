"""The method itself, on NumPy arrays. It needs no table, home or connection.

`RandomizedResponse` hides each person's group. `least_squares` and `encrypted_least_squares` fit
a model for each true group all the same. `mu_for` and `epsilon_for` are the accountant of private
answers. Names load on first use, so that a TTP never imports the code of the secret key.
"""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
