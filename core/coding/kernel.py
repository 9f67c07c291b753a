"""Chooses the arithmetic: the C extension, or NumPy where it was not built."""

import warnings

try:
    from ndnweave.coding._gf256 import absorb, combine
except ImportError:
    from ndnweave.coding.fallback import absorb, combine

    _CAUSE = "the C coding kernel is not built, so coding uses NumPy and is much slower"
    warnings.warn(f"{_CAUSE}; install a C compiler and reinstall ndnweave", RuntimeWarning, 1)

__all__ = ["absorb", "combine"]
