"""The Functional section: BFP's atlas-based and pairwise tests."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy.io import savemat

from brainlake.errors import ModelError
from brainlake.formats.grayordinates import BFP_ROWS, bfp_rows, standard_grayordinates
from brainlake.formats.writers import write_as_dfs
from brainlake.ingest.listing.descriptions import named
from brainlake.pipeline.brainsuite.analysis import Analysis
from brainlake.pipeline.brainsuite.cohort import quoted
from brainlake.pipeline.brainsuite.spec import Section
from brainlake.pipeline.glm.job import glm
from brainlake.pipeline.study import Study
from brainlake.pipeline.sync.atlas import sync_atlas
from brainlake.pipeline.sync.atlas_result import as_atlas
from brainlake.pipeline.sync.distance import sync_distance
from brainlake.pipeline.sync.pairwise import sync_pairwise
from brainlake.spaces.coordinates import from_coords
from brainlake.store.provenance import describe_inputs

_TESTS = ("atlas-linear", "atlas-group", "pairwise-linear", "pairwise-group")
_FILE = re.compile(
    r"(?:.*task-|[-_.]?)(?P<task>[^_]+)(_.+)?_bold\.32k\.GOrd(?P<filtered>\.filt)?\.mat"
)


class Functional(Analysis):
    """A BrainSync test of time series: by distances to an atlas, or between pairs of scans."""

    def __init__(self, section: Section, base: Path) -> None:
        super().__init__(section, base)
        if not (found := _FILE.fullmatch(section.text("file_ext"))):
            raise section.fault("file_ext", "like _task-rest_bold.32k.GOrd.filt.mat")
        self.measures = [named("bold", found["task"], "fsLR", "tNLM" if found["filtered"] else "")]
        test = section.choice("stat_test", _TESTS)
        self.pairwise, self.groups = "pairwise" in test, "group" in test
        self.frames, self.keep_short = section.count("lentime", 3), section.flag("matchT")
        self.variable = self.table.column(section, "colvar_main", required=True)
        covariates = (self.table.column(section, key) for key in ("colvar_reg1", "colvar_reg2"))
        self.covariates = [column for column in covariates if column]
        self.exclude = self.table.column(section, "colvar_exclude")
        self.name = named(section.text("outname", required=True))[:80]
        if not self.name:
            raise section.fault("outname", "a name with a letter or digit")
        self.alpha = section.number("sig_alpha", 1e-300, 1)
        self.surfaces = section.flag("save_surfaces")
        self.report_name = f"report_{self.name}.html"
        self.figure_name = f"{self.name}.png" if section.flag("save_figures") else None
        if self.pairwise:
            self.pairs, self.permutations = (
                section.count("pw_pairs", 1),
                section.count("pw_perm", 1),
            )
            self.correction = "p_fdr" if section.flag("pw_fdr") else "p_fwe"
            self.differences.append(
                "Subjects are permuted and covariates are used. BFP treats pairs as independent, "
                "which finds effects in nearly every null cohort."
            )
        else:
            self._read_atlas(section)
        if self.groups:
            self.differences.append("BFP names this group test, but runs none.")

    def _read_atlas(self, section: Section) -> None:
        self.atlas_file = section.input_file("atlas_fname")
        self.members = self.table.column(section, "colvar_atlas", required=not self.atlas_file)
        self.test_members = section.flag("test_all")
        self.joint = bool(self.atlas_file) or section.flag("atlas_groupsync")
        self.differences.append(
            "r is the partial correlation, with the covariates taken out of both sides and counted "
            "in the degrees of freedom. Distances are true angles to an atlas of unit series."
        )
        if self.test_members and not self.atlas_file:
            self.differences.append("Each member of the atlas is scored against the other members.")

    def compute(self, study: Study, data: xr.DataArray, resources: dict[str, Any]) -> xr.Dataset:
        if self.groups and (count := data[self.variable].to_series().nunique()) != 2:
            raise ModelError(f"A group test needs two groups, but {self.variable} has {count}.")
        frames = self.frames
        if self.keep_short and (shortest := int(data["n_frames"].min())) < frames:
            frames = shortest
            self.differences.append(
                f"All scans are cut to the shortest ({frames} frames) and none is padded, because "
                "a scan's length alone changes its distances."
            )
        term = quoted(self.variable)
        formula = " + ".join([term, *map(quoted, self.covariates)])
        if self.pairwise:
            n = data.sizes["subject"]
            pairs = self.pairs if self.pairs < n * (n - 1) // 2 else None
            chosen: dict[str, Any] = resources | {"pairs": pairs, "permutations": self.permutations}
            return sync_pairwise(data, formula, test=term, frames=frames, **chosen)

        if self.atlas_file:
            atlas = as_atlas(self.atlas_file, data)
        else:
            members = self.scans(study, f"`{self.members}` == 1")
            method = "group" if self.joint else "representative"
            atlas = sync_atlas(members, method=method, frames=frames, **resources)
        study.save(f"{self.name}_atlas", atlas, overwrite=True)
        if self.members and not self.test_members:
            data = self.scans(study, f"`{self.members}` != 1")
        distances = sync_distance(data, atlas, frames=frames, **resources)
        study.save(f"{self.name}_distance", distances, overwrite=True, **resources)
        result = glm(
            study.measure(f"{self.name}_distance"), formula, test=term, errors="equal", **resources
        )
        if "t" not in result:
            raise ModelError(f"{self.variable} must be a number or have two levels.")
        result["r"] = result["t"] / np.sqrt(result["t"] ** 2 + result.attrs["dof"])
        # So that the result goes stale with the time series, and not only with the distances.
        result.attrs["inputs"] += [*atlas.attrs["inputs"], describe_inputs(data, ())]
        return result

    def write(self, study: Study, result: xr.Dataset, folder: Path) -> None:
        if self.pairwise:
            maps = {"rval": "r", "corr_pval_max": "p_fwe", "corr_pval_fdr": "p_fdr"}
        else:
            maps = {"rval": "r", "pval": "p", "pval_fdr": "p_fdr"}
            atlas = study.result(f"{self.name}_atlas")["atlas"]
            savemat(folder / "atlas.mat", {"atlas_data": _as_bfp_rows(atlas)})
            distances = study.measure(f"{self.name}_distance")
            rows, subjects = _as_bfp_rows(distances).T, distances["subject"].values
            savemat(folder / "dist2atlas.mat", {"subTest_diff": rows, "subjects": subjects})
        for key, name in maps.items():
            savemat(folder / f"{self.name}_{key}.mat", {key: _as_bfp_rows(result[name])})
            if self.surfaces:
                write_as_dfs(folder, f"{self.name}_{key}", from_coords(result), result[name].values)
        self.write_clusters(result, folder / f"{self.name}_cluster.tsv")


def _as_bfp_rows(data: xr.DataArray) -> np.ndarray:
    """Lay values out on BFP's 96,854 grayordinates along the last axis, NaN on the medial wall."""
    values = data.transpose(..., "grayordinate").values
    rows = np.full((*values.shape[:-1], BFP_ROWS), np.nan, values.dtype)
    rows[..., bfp_rows()[from_coords(data).positions_in(standard_grayordinates())]] = values
    return rows
