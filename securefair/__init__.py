"""Discrimination-free insurance prices, fitted under encryption on randomized groups.

__init__.pyi lists the whole public interface. Its names load on first use, so that the
command line starts at once and a TTP process never imports the insurer's code.
"""

import lazy_loader as _lazy

__version__ = "0.3.0"

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
