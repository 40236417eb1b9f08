"""Fast calibration of ODE and algebraic models, with a verdict on the estimate."""

import lazy_loader as _lazy_loader

__version__ = "0.2.0"
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
