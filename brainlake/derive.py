"""Measures derived from others. Each function is the `brainlake derive` method of its name.

They take a measure and return a lazy one, which `Study.save` computes and stores.
"""

from brainlake.exports import lazy_exports

# The names are listed in derive.pyi.
__getattr__, __dir__ = lazy_exports(globals())
