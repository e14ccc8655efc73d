"""The Structural section: bstr's tests of thickness, Jacobians, diffusion maps and ROIs."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from brainlake.errors import BrainlakeError, ModelError, listed
from brainlake.formats.images.volume import write_nifti
from brainlake.formats.registry import read_mesh
from brainlake.formats.text.tables import write_table
from brainlake.formats.writers import write_as_dfs
from brainlake.ingest.listing.descriptions import named, smoothing_label
from brainlake.ingest.producers.brainsuite import ATLASES
from brainlake.pipeline.brainsuite.analysis import Analysis
from brainlake.pipeline.brainsuite.cohort import quoted
from brainlake.pipeline.brainsuite.spec import Section
from brainlake.pipeline.glm.job import glm
from brainlake.pipeline.study import Study
from brainlake.stats import corrections
from brainlake.stats.design.matrix import level_text
from brainlake.store.spaces import space_of

_ROI_MEASURES = {
    "gmthickness": "thickness",
    "gmvolume": "gm_volume",
    "wmvolume": "wm_volume",
    "area": "area_pial",
}
_DIFFUSION_MEASURES = ("FA", "MD", "axial", "radial", "mADC", "FRT_GFA")
_ATLAS_FILES = {"BCI-DNI": "BCI-DNI_brain", "BrainSuiteAtlas1": "mri"}


class Structural(Analysis):
    """A linear model, correlation or t-test of one structural or diffusion measure."""

    def __init__(self, section: Section, base: Path) -> None:
        super().__init__(section, base)
        self.kind = section.choice("measure", ("sba", "tbm", "dba", "roi"))
        self.test = section.choice("test", ("anova", "lm", "corr", "ttest"))
        self.exclude = self.table.column(section, "exclude_col")
        self.method = section.choice("mult_comp", corrections.METHODS, "fdr")
        self.correction = "p_fdr" if self.method in ("fdr", "BH") else f"p_{self.method.lower()}"
        by_shuffling = section.choice("pvalue", ("parametric", "perm"), "parametric") == "perm"
        self.permutations = section.count("niter", 1) if by_shuffling else 0
        self._read_measure(section)
        self._read_model(section)
        what = self.measures[0].replace(f"_{ATLASES[0]}", "")
        side = self.hemi if self.hemi != "both" else ""
        self.name = named(self.model, self.variable, what, side, self.exclude)[:100]
        self.report_name = named("report", self.model, self.variable) + ".html"

    def _read_measure(self, section: Section) -> None:
        self.rois = section.texts("roiid") if self.kind == "roi" else []
        self.hemi = (
            section.choice("hemi", ("left", "right", "both")) if self.kind == "sba" else "both"
        )
        self.mask = self.atlas_file = None
        if self.kind == "roi":
            if not self.rois:
                raise section.fault("roiid", "a list of ROI IDs")
            what = _ROI_MEASURES[section.choice("roimeas", _ROI_MEASURES, "gmthickness")]
            self.measures = [named(what, "roi", atlas) for atlas in ATLASES]
            return
        what = {"sba": "thickness", "tbm": "jacobian"}.get(self.kind, "")
        what = what or section.choice("dbameas", _DIFFUSION_MEASURES).lower()
        smoothing = smoothing_label(str(section.number("smooth")))
        self.measures = [named(what, atlas, smoothing) for atlas in ATLASES]
        self.mask, self.atlas_file = section.input_file("maskfile"), section.input_file("atlas")
        self.differences.append(
            "t maps are not zeroed where p is above 0.05; the adjusted ones are."
        )

    def _read_model(self, section: Section) -> None:
        key = {"corr": "corr_var", "ttest": "group_var"}.get(self.test, "main_effect")
        self.variable = self.table.column(section, key, required=True)
        self.paired = self.test == "ttest" and section.flag("paired")
        self.covariates: list[str] = []
        ttest = "pairedttest" if self.paired else "unpairedttest"
        self.model = ttest if self.test == "ttest" else f"bstr_{self.test}"
        if self.test in ("anova", "lm"):
            names = section.texts("covariates")
            self.covariates = [self.table.checked(section, "covariates", name) for name in names]
        if self.paired:
            self.differences.append("Scans are paired by participant, not by their order of rows.")

    def compute(self, study: Study, data: xr.DataArray, resources: dict[str, Any]) -> xr.Dataset:
        data = self._locations(data)
        term, values = quoted(self.variable), data[self.variable].to_series().dropna()
        options: dict[str, Any] = {"mask": self.mask, "permutations": self.permutations}
        if self.test == "ttest" and values.nunique() != 2:
            raise ModelError(
                f"A t-test needs two groups, but {self.variable} has {values.nunique()}."
            )
        if self.test == "corr" and values.dtype.kind != "f":
            raise ModelError(f"A correlation needs numbers, but {self.variable} holds text.")
        if self.paired:
            result = glm(data, "1", paired=self.variable, errors="equal", **options, **resources)
        else:
            formula = " + ".join([term, *map(quoted, self.covariates)])
            if self.test == "ttest":
                formula, options["variance_groups"] = f"C({term})", self.variable
            result = glm(data, formula, test=term, errors="equal", **options, **resources)

        if self.test == "ttest":
            first, second = map(level_text, sorted(values.unique()))
            result = result.assign({name: -result[name] for name in ("beta", "t", "z")})
            order = f"{self.variable} {first} is above {self.variable} {second}"
            result.attrs["meaning"] = f"Positive t: {order} ({first} minus {second}, as in bstr)."
        if self.test == "corr":
            result["r"] = result["t"] / np.sqrt(result["t"] ** 2 + result.attrs["dof"])
        if self.correction != "p_fdr":
            adjusted = corrections.adjust(result["p"].values, self.method)
            result[self.correction] = result["p"].copy(data=adjusted)
        if any(
            data[name].to_series().nunique() > 2 and data[name].dtype == object
            for name in (self.variable, *self.covariates)
        ):
            self.differences.append(
                "A factor costs a degree of freedom per level; bstr counts one."
            )
        if "F" in result:
            self.differences.append("The effect has several columns, so F and log p are unsigned.")
        return result

    def _locations(self, data: xr.DataArray) -> xr.DataArray:
        """Keep only the hemisphere or the ROIs that the section asks for."""
        if self.hemi != "both":
            return data.isel(vertex=data["hemisphere"].values == self.hemi)
        if self.kind != "roi":
            return data
        ids = data.attrs.get("region_ids", {})
        names = {str(ids.get(name, name)): name for name in data["region"].values}
        if absent := [roi for roi in self.rois if roi not in names]:
            raise BrainlakeError(
                f"{data.name} has no ROI {listed(absent)}. It has: {listed(names)}."
            )
        return data.sel(region=[names[roi] for roi in dict.fromkeys(self.rois)])

    def write(self, study: Study, result: xr.Dataset, folder: Path) -> None:
        overlays, start = self._overlays(result), named(self.model, self.variable)
        if self.kind == "roi":
            statistic = result["F"] if "F" in result else result["t"] ** 2
            dof = np.broadcast_to(result.get("dof", result.attrs["dof"]), len(statistic))
            columns = {"roi": result["region"].values, "n": result["n"].values}
            columns |= {"dof": dof, "F": statistic.values}
            columns |= overlays | {"pvalues_adjusted": result[self.correction].values}
            rows = zip(*columns.values(), strict=True)
            write_table(folder / f"{start}_roi.tsv", list(columns), rows)
            return
        self.write_clusters(result, folder / "cluster.tsv")
        space, stem = space_of(result), self._atlas_stem(result.attrs["measure"])
        if self.atlas_file and self.kind == "sba":
            mesh, side = read_mesh(self.atlas_file)
            own = {s: part.own_mesh for s, part in space.surfaces().items() if part.own_mesh}
            space = space.with_meshes(own | {side or self.hemi: mesh})
        for overlay, values in overlays.items():
            if volume := space.volume():
                write_nifti(folder / f"{start}_{stem}_{overlay}.nii.gz", volume, values)
                continue
            write_as_dfs(folder, "map", space, values)
            for side in space.surfaces():
                name = f"{start}_{stem.replace('{side}', side)}_{overlay}.dfs"
                (folder / f"map.{side}.dfs").rename(folder / name)

    def _atlas_stem(self, measure: str) -> str:
        """Return the atlas's part of a file name, with `{side}` for a surface's hemisphere."""
        if self.atlas_file:
            stem = self.atlas_file.name.removesuffix(".gz").rpartition(".")[0]
            if self.kind != "sba":
                return stem
            sided = stem.replace("left", "{side}").replace("right", "{side}")
            return sided if "{side}" in sided else f"{stem}.{{side}}"
        atlas = ATLASES[self.measures.index(measure)]
        ending = ".{side}.mid.cortex" if self.kind == "sba" else ".bfc"
        return _ATLAS_FILES.get(atlas, atlas) + ending

    def _overlays(self, result: xr.Dataset) -> dict[str, np.ndarray]:
        """Compute the maps that bstr writes, by the names that its files end in."""
        signed = "t" in result
        statistic, adjusted = result["t" if signed else "F"].values, result[self.correction].values
        sign = np.where(statistic < 0, -1, 1)
        # From z, which stays exact where p itself has reached its floor.
        z = result["z"].values
        log_p = special.log_ndtr(-np.abs(z)) + np.log(2) if signed else special.log_ndtr(-z)
        name, hidden = "tvalues" if signed else "Fvalues", adjusted >= self.alpha
        overlays = {
            "log_pvalues": -sign * log_p / np.log(10),
            "log_pvalues_adjusted": -sign * np.log10(adjusted),
            name: statistic,
            f"{name}_adjusted": np.where(hidden, 0, statistic),
            "pvalues": np.maximum(result["p"].values, np.finfo(np.float32).tiny),
        }
        if "r" in result:
            overlays["corr_values"] = result["r"].values
            overlays["corr_values_masked_adjusted"] = np.where(hidden, 0, result["r"].values)
        if "p_fwe" in result:
            overlays["log_pvalues_fwe"] = -sign * np.log10(result["p_fwe"].values)
        return overlays
