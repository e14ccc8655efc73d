"""A GLM in words: notes for the user, and sentences for a methods section."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from brainlake.errors import listed
from brainlake.pipeline.analysis.cautions import model_cautions
from brainlake.pipeline.glm.hypotheses import Test
from brainlake.pipeline.glm.plan import Plan
from brainlake.stats.clusters.graph import Graph
from brainlake.stats.design.matrix import Design
from brainlake.stats.permutation.bootstrap import Bootstrap

_PLACES = {"mm2": "on surfaces, by vertex area", "mm3": "in voxels", "edges": "on edges"}


def describe(plan: Plan, graphs: list[Graph]) -> dict[str, Any]:
    """The attributes that say what was asked and what was done."""
    options, tests, difference = plan.options, plan.tests, plan.observations.difference
    lead = f"Each value is {difference}. " if difference else ""
    meanings = {test.name: lead + test.meaning for test in tests}
    attrs = {
        "test": ", ".join(meanings),
        "meaning": lead + " ".join(test.meaning for test in tests),
        **({"meanings": meanings} if len(tests) > 1 else {}),
        "design_columns": plan.observations.design.columns,
        "dof": tests[0].hypothesis.model.dof,
        "alternative": options.alternative,
        "permutations": options.permutations,
        "seed": options.seed,
        "options": asdict(options),
        "method": [*_fitting(plan), *_shuffling(plan), *_clustering(plan, graphs)],
    }
    if plan.nulls:
        shuffles = plan.nulls[0].shuffles
        attrs |= {
            **({} if _bootstrapped(plan) else {"scheme": options.scheme}),
            "shuffling": shuffles.kind,
            "n_shuffles": shuffles.count,
            "exhaustive": shuffles.exhaustive,
        }
    return attrs


def _bootstrapped(plan: Plan) -> bool:
    return any(isinstance(null, Bootstrap) for null in plan.nulls)


def _fitting(plan: Plan) -> list[str]:
    options, said = plan.options, []
    if difference := plan.observations.difference:
        said.append(f"Scans were paired by participant, as {difference}.")
    if errors := plan.tests[0].hypothesis.errors:
        said.append(errors.method())
    else:
        ranks = " to the ranks of the values and of the covariates" * options.spearman
        said.append(f"The model was fitted at each location by ordinary least squares{ranks}.")
    if options.zero_is_missing:
        said.append("Zeros were taken as missing.")
    if options.min_coverage < 1:
        said.append(
            "Each location was fitted on the scans that have it, if those were at least "
            f"{100 * options.min_coverage:g}% of all."
        )
    if options.direction:
        said.append(
            f"Tests were one-sided, for t {'above' if options.direction > 0 else 'below'} 0."
        )
    elif any(test.hypothesis.model.rank == 1 for test in plan.tests):
        said.append("Tests of t were two-sided.")
    across = f" and the {len(plan.tests)} tests" if len(plan.tests) > 1 else ""
    return [
        *said,
        f"The false discovery rate was controlled over locations{across} (Benjamini-Hochberg).",
    ]


def _shuffling(plan: Plan) -> list[str]:
    if not plan.nulls:
        return []
    options, shuffles = plan.options, plan.nulls[0].shuffles
    drawn = f"all {shuffles.count:,}" if shuffles.exhaustive else f"{shuffles.count:,} random"
    limits = [f" within {listed(plan.blocks)}"] * (bool(plan.blocks) and not shuffles.flips)
    limits += [f" of whole blocks of {listed(plan.whole_blocks)}"] * bool(plan.whole_blocks)
    scheme, groups = f"{options.scheme.title()} scheme", plan.tests[0].hypothesis.groups
    if bootstrapped := _bootstrapped(plan):
        scheme = "scans with their residuals from the full model"
        limits = [f" within {options.variance_groups}"] * (groups is not None)
    across = " and tests" * (len(plan.tests) > 1)
    said = [
        f"Family-wise p came from the maximum over locations{across} in {drawn} {shuffles.kind}"
        f"{' and'.join(limits)} ({scheme}, seed {options.seed})."
    ]
    if bootstrapped and plan.skewed:
        said.append("The bootstrap took the place of sign flips because residuals were skewed.")
    if len({test.hypothesis.model.rank for test in plan.tests}) > 1:
        said.append("Tests of different rank were combined by their smallest p.")
    if _mixes_variances(plan):
        said.append(
            "Scans were permuted across variance groups, which holds in large samples only."
        )
    if plan.only_shuffles_valid:
        said.append("Uncorrected p and the false discovery rate also came from the shuffles.")
    if options.tail_approximation and not shuffles.exhaustive:
        said.append(
            "Family-wise p below 0.1 came from a generalised Pareto tail, where one fitted."
        )
    return said


def _mixes_variances(plan: Plan) -> bool:
    groups = plan.tests[0].hypothesis.groups
    if groups is None or not plan.nulls or _bootstrapped(plan):
        return False
    return not plan.nulls[0].shuffles.flips and plan.nulls[0].shuffles.blocks.can_change(groups)


def _clustering(plan: Plan, graphs: list[Graph]) -> list[str]:
    options, said = plan.options, []
    if options.tfce:
        powers = {_PLACES[graph.unit]: options.exponents(graph.unit) for graph in graphs}
        settings = (f"E = {e:g} and H = {h:g} {place}" for place, (e, h) in powers.items())
        said.append(f"TFCE of z was integrated exactly, with {'; '.join(settings)}.")
    if options.cluster_threshold:
        score = "mass (extent times |z|)" if options.cluster_mass else "extent"
        said.append(
            f"Clusters were formed at an uncorrected p of {options.cluster_threshold:g}, each sign "
            f"apart, and tested by their {score}."
        )
    units = [graph.unit for graph in graphs]
    if "mm3" in units:
        said.append(f"Each voxel had {options.neighbours} neighbours.")
    if "edges" in units:
        said.append("Edges that share a region were neighbours.")
    if len(units) > 1:
        said.append("Cortex and subcortex had their own nulls, combined by their smallest p.")
    return said


def notes_on(plan: Plan, data: xr.DataArray) -> list[str]:
    design, notes = plan.observations.design, list(plan.observations.design.notes)
    for test in plan.tests:
        notes += _on_interactions(design, test)
    errors = plan.tests[0].hypothesis.errors
    modelled = [*design.formula.columns, *([errors.column] if errors and errors.correlated else [])]
    terms = [test.name for test in plan.tests if test.name in design.terms]
    notes += model_cautions(data, design, terms, plan.observations.table, modelled)
    return notes + _on_trends(plan) + _on_shuffles(plan)


def _on_trends(plan: Plan) -> list[str]:
    table, design = plan.observations.table, plan.observations.design
    if "participant" not in table or table["participant"].value_counts().max() <= 2:
        return []
    if plan.nulls and not plan.blocks:
        return []
    for test in plan.tests:
        effect = pd.DataFrame(design.matrix @ test.weights.T).round(9)
        if effect.groupby(table["participant"].to_numpy()).nunique().max(axis=None) > 1:
            return [
                f"With more than two scans each, p assumes that {test.name} has the same effect in "
                "every participant, and is too small if they have trends of their own. Sign flips "
                "allow for those: --permutations with --whole-blocks participant --shuffle flip."
            ]
    return []


def _on_shuffles(plan: Plan) -> list[str]:
    notes = []
    if plan.skewed and _bootstrapped(plan):
        notes.append(
            "The residuals are too skewed for sign flips, so family-wise p comes from a bootstrap. "
            "That has little power in small groups, or if a few scans dominate some locations. p "
            "and p_fdr may be too small. Better transform the measure, as by a logarithm."
        )
    elif plan.skewed:
        other = "." if plan.blocks + plan.whole_blocks else ", or use --shuffle bootstrap."
        if plan.whole_blocks and not plan.options.whole_blocks:
            other = ", or use --shuffle permute if participants have no trends of their own."
        notes.append(
            "Residuals are skewed, and sign flips assume that they are symmetric, so p may be "
            f"too small. Transform the measure, as by a logarithm{other}"
        )
    if _mixes_variances(plan):
        notes.append(
            "Permutations move scans between variance groups. If the variances do differ and a "
            "group is small, family-wise p is too small. Where scans are independent, leave out "
            "--blocks and --shuffle."
        )
    if plan.only_shuffles_valid:
        notes.append(
            "The scans of a block are not independent, so p and p_fdr come from the shuffles. "
            "t and z are scores only."
        )
    if any(null.slopes is not None for null in plan.nulls):
        notes.append(
            "Covariates follow the effect within blocks, whose means the model leaves out. The "
            "shuffles allow for that, at a cost in power. For a test with full power, add "
            f"C({plan.blocks[-1]}) and take out the terms that are constant within blocks."
        )
    if plan.nulls and plan.nulls[0].shuffles.exhaustive and plan.options.tail_approximation:
        notes.append("Every possible shuffle was used, so p is exact and no tail was fitted.")
    return notes


def _on_interactions(design: Design, test: Test) -> list[str]:
    factors = {term: set(used) for term, used in design.formula.terms.items()}
    weighed = [term for term, columns in design.terms.items() if np.any(test.weights[:, columns])]
    wider = [
        t for t in factors if t not in weighed and any(factors[o] < factors[t] for o in weighed)
    ]
    if not wider:
        return []
    return [
        f"{test.name} is also part of {wider[0]}, so it is tested where the rest of that "
        "interaction is 0 or at its first level. Use center() or C(..., contr.sum) to test it at "
        "the average."
    ]
