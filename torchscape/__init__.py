"""Potential landscapes, barriers and rates of noisy multistable systems, by least action.

Convention: dx = f dt + sqrt(2 eps) G dW with D = G G^T, and the action is 1/4 of the integral of
(x' - f)^T D^-1 (x' - f), so that f = x - x^3 with D = 1 has a barrier of 1/4.
"""

import lazy_loader

from torchscape.version import __version__ as __version__

# __init__.pyi lists the public names. Each is imported on first use, so that the command line starts quickly.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in __all__ if name != "open"]  # a star import must not hide the built-in
