"""Chooses the arithmetic: the C extension, or NumPy where it was not built."""

import warnings

try:
    from ndnweave.coding._gf256 import absorb, combine
except ImportError:
    from ndnweave.coding.fallback import absorb, combine

    warnings.warn(
        "the C coding kernel is not built, so coding uses NumPy and is much slower; "
        "install a C compiler and reinstall ndnweave",
        RuntimeWarning,
        stacklevel=1,
    )

__all__ = ["absorb", "combine"]
