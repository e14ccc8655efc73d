"""Measures derived from others. Each function is the `brainlake derive` method of its name.

They take a measure and return a lazy one, which `Study.save` computes and stores.
"""

from brainlake.pipeline.derive.activity import alff, reho
from brainlake.pipeline.derive.clean import clean
from brainlake.pipeline.derive.connectivity import connectivity, seed
from brainlake.pipeline.derive.gpdf import gpdf
from brainlake.pipeline.derive.harmonize import harmonize
from brainlake.pipeline.derive.parcellate import coverage, parcellate
from brainlake.pipeline.derive.project.job import project
from brainlake.pipeline.derive.runs import average, join
from brainlake.pipeline.derive.smooth import smooth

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
