"""Learn the filter of a continuous quantum measurement, and recover what single trajectories look like.

The public names are listed in ``__init__.pyi``. Each loads on first use, so that importing the package is
instant and analysis never loads QCoDeS.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = "0.2.0"
