"""One Zarr store for a neuroimaging study, with out-of-core group statistics."""

from brainlake import exports, kernel_cache

__version__ = "0.1.0"
kernel_cache.ensure_kernel_cache()

# The names are listed in __init__.pyi.
__getattr__, __dir__ = exports.lazy_exports(globals())
