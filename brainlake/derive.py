"""Measures derived from others. Each function is the `brainlake derive` method of its name.

They take a measure and return a lazy one, which `Study.save` computes and stores.
"""

from brainlake.pipeline.features.activity import alff, reho
from brainlake.pipeline.features.clean import clean
from brainlake.pipeline.features.connectivity import connectivity, seed
from brainlake.pipeline.features.gpdf import gpdf
from brainlake.pipeline.features.parcellate import coverage, parcellate
from brainlake.pipeline.features.project import project
from brainlake.pipeline.features.runs import average, join
from brainlake.pipeline.features.smooth import smooth
from brainlake.pipeline.harmonize import harmonize

__all__ = [
    "alff",
    "average",
    "clean",
    "connectivity",
    "coverage",
    "gpdf",
    "harmonize",
    "join",
    "parcellate",
    "project",
    "reho",
    "seed",
    "smooth",
]
