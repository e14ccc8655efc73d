# The one list of public names. Editors read it, and so does `lazy_exports` at run time.

from brainlake.pipeline.derive.activity import alff as alff
from brainlake.pipeline.derive.activity import reho as reho
from brainlake.pipeline.derive.clean import clean as clean
from brainlake.pipeline.derive.connectivity import connectivity as connectivity
from brainlake.pipeline.derive.connectivity import seed as seed
from brainlake.pipeline.derive.gpdf import gpdf as gpdf
from brainlake.pipeline.derive.harmonize import harmonize as harmonize
from brainlake.pipeline.derive.parcellate import coverage as coverage
from brainlake.pipeline.derive.parcellate import parcellate as parcellate
from brainlake.pipeline.derive.project.job import project as project
from brainlake.pipeline.derive.runs import average as average
from brainlake.pipeline.derive.runs import join as join
from brainlake.pipeline.derive.smooth import smooth as smooth
