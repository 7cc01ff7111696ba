"""Optimal (QML) angular power spectra of many correlated, masked sky maps.

The names in `__init__.pyi`, and `tomoqml.cobaya.QMLLikelihood`, are the whole public interface. Each is
imported at its first use, so that a program loads only the libraries that it needs.
"""

import lazy_loader as _lazy_loader

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
