"""Puts a GLM into words: notes for the user, and sentences for a methods section."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from brainlake.errors import listed
from brainlake.pipeline.analysis.cautions import model_cautions
from brainlake.pipeline.glm.choice import UNEQUAL, Choice
from brainlake.pipeline.glm.graphs import ClusterTests
from brainlake.pipeline.glm.model import GroupModel, Test
from brainlake.pipeline.glm.options import TestOptions
from brainlake.pipeline.glm.shuffling import Shuffling
from brainlake.stats.design.matrix import Design

_PLACES = {"mm2": "on surfaces, by vertex area", "mm3": "in voxels", "edges": "on edges"}


def describe(
    asked: TestOptions, choice: Choice, shuffling: Shuffling, clusters: ClusterTests
) -> dict[str, Any]:
    """Return the attributes that say what was asked and what was done."""
    model, options, tests = choice.model, shuffling.options, choice.model.tests
    lead = f"Each value is {model.difference}. " if model.difference else ""
    meanings = {test.name: lead + test.meaning for test in tests}
    attrs = {
        "test": ", ".join(meanings),
        "meaning": lead + " ".join(test.meaning for test in tests),
        **({"meanings": meanings} if len(tests) > 1 else {}),
        "design_columns": model.design.columns,
        "dof": tests[0].hypothesis.model.dof,
        "alternative": asked.alternative,
        "permutations": options.permutations,
        "seed": options.seed,
        "options": vars(asked) | vars(options) | vars(clusters.options) | vars(model.options),
        "method": [
            *_fitting(choice),
            *_shuffling(model, shuffling),
            *_clustering(clusters, shuffling.pooled_p),
        ],
    }
    if choice.sentence:
        attrs["errors"] = "robust" if model.studentised or not model.errors.plain else "equal"
        attrs["choice"] = choice.sentence
        if len(shuffling.within) > len(options.blocks) and "participant" not in shuffling.within:
            attrs["choice"] = (
                f"{choice.sentence[:-1]}; scans were permuted within {listed(shuffling.within)}."
            )
    if shuffling.nulls:
        attrs |= {
            **({} if shuffling.bootstrapped else {"scheme": _scheme(model, shuffling)}),
            "shuffling": shuffling.shuffles.kind,
            "n_shuffles": shuffling.shuffles.count,
            "exhaustive": shuffling.shuffles.exhaustive,
        }
    return attrs


def _scheme(model: GroupModel, shuffling: Shuffling) -> str:
    return "freedman-lane" if model.studentised else shuffling.options.scheme


def _fitting(choice: Choice) -> list[str]:
    model, options, tests, said = choice.model, choice.model.options, choice.model.tests, []
    if model.difference:
        said.append(f"Scans were paired by participant, as {model.difference}.")
    said.append(model.errors.method())
    if choice.sentence and (model.errors.plain or model.studentised):
        said.append(choice.sentence)
    if sandwich := tests[0].hypothesis.sandwich:
        scaled = ", with scans scaled by their residual SD over locations"
        said.append(
            "Its standard error was a leverage-corrected sandwich, drawn towards the pooled "
            f"variance in small samples{scaled if np.ptp(sandwich.scales) else ''} "
            "(Bell-McCaffrey degrees of freedom)."
        )
    if options.zero_is_missing:
        said.append("Zeros were taken as missing.")
    if options.min_coverage < 1:
        said.append(
            "Each location was fitted on the scans that have it, if those were at least "
            f"{100 * options.min_coverage:g}% of all."
        )
    if direction := tests[0].hypothesis.direction:
        said.append(f"Tests were one-sided, for t {'above' if direction > 0 else 'below'} 0.")
    elif any(test.hypothesis.model.rank == 1 for test in tests):
        said.append("Tests of t were two-sided.")
    across = f" and the {len(tests)} tests" if len(tests) > 1 else ""
    return [
        *said,
        f"The false discovery rate was controlled over locations{across} (Benjamini-Hochberg).",
    ]


def _shuffling(model: GroupModel, shuffling: Shuffling) -> list[str]:
    if not shuffling.nulls:
        return []
    options, shuffles, limits = shuffling.options, shuffling.shuffles, []
    drawn = f"all {shuffles.count:,}" if shuffles.exhaustive else f"{shuffles.count:,} random"
    scheme = f"{_scheme(model, shuffling).title()} scheme"
    if shuffling.within and not shuffles.flips:
        limits.append(f" within {listed(shuffling.within)}")
    if shuffling.whole:
        limits.append(f" of whole blocks of {listed(shuffling.whole)}")
    if shuffling.bootstrapped:
        scheme = "scans with their residuals from the full model"
        if model.errors.variance_groups is not None:
            limits.append(f" within {model.options.variance_groups}")
    across = " and tests" if len(model.tests) > 1 else ""
    said = [
        f"Family-wise p came from the maximum over locations{across} in {drawn} {shuffles.kind}"
        f"{' and'.join(limits)} ({scheme}, seed {options.seed})."
    ]
    if shuffling.bootstrapped and shuffling.skewed:
        said.append("The bootstrap took the place of sign flips because residuals were skewed.")
    if len({test.hypothesis.model.rank for test in model.tests}) > 1:
        said.append("Tests of different rank were combined by their smallest p.")
    if _mixes_variances(model, shuffling):
        said.append(
            "Scans were permuted across variance groups, which holds in large samples only."
        )
    if shuffling.only_shuffles_valid:
        said.append("Uncorrected p and the false discovery rate also came from the shuffles.")
    if shuffling.pooled_p:
        which = (
            "beyond the reach of one location's shuffles " if shuffling.only_shuffles_valid else ""
        )
        said.append(f"Uncorrected p {which}came from the shuffled z of all locations together.")
    if options.tail_approximation and not shuffles.exhaustive:
        said.append(
            "Family-wise p below 0.1 came from a generalised Pareto tail, where one fitted."
        )
    return said


def _mixes_variances(model: GroupModel, shuffling: Shuffling) -> bool:
    """Say whether permutations move scans between groups that have variances of their own."""
    if (
        not shuffling.nulls
        or model.studentised
        or shuffling.bootstrapped
        or shuffling.shuffles.flips
    ):
        return False
    return model.errors.shuffle(shuffling.shuffles.allowed.can_change) != "permute"


def _clustering(clusters: ClusterTests, pooled_p: bool) -> list[str]:
    options, graphs, said = clusters.options, clusters.graphs, []
    if options.tfce:
        powers = {_PLACES[graph.unit]: options.exponents(graph.unit) for graph in graphs}
        settings = (f"E = {e:g} and H = {h:g} {place}" for place, (e, h) in powers.items())
        said.append(f"TFCE of z was integrated exactly, with {'; '.join(settings)}.")
    if options.cluster_threshold:
        score = "mass (extent times |z|)" if options.cluster_mass else "extent"
        said.append(
            f"Clusters were formed at {'the z of ' if pooled_p else ''}an uncorrected p of "
            f"{options.cluster_threshold:g}, each sign apart, and tested by their {score}."
        )
    units = [graph.unit for graph in graphs]
    if "mm3" in units:
        said.append(f"Each voxel had {options.neighbours} neighbours.")
    if "edges" in units:
        said.append("Edges that share a region were neighbours.")
    if len(units) > 1:
        said.append("Cortex and subcortex had their own nulls, combined by their smallest p.")
    return said


def notes_on(choice: Choice, shuffling: Shuffling, data: xr.DataArray) -> list[str]:
    """Return what the user should know before trusting the result."""
    model, design = choice.model, choice.model.design
    terms = [test.name for test in model.tests if test.name in design.terms]
    modelled = [*design.formula.columns, *model.errors.correlated_within]
    return [
        *(note for test in model.tests for note in _on_interactions(design, test)),
        *model_cautions(data, design, terms, model.table, modelled),
        *_on_trends(model, shuffling),
        *_on_doubts(choice, shuffling),
        *_on_shuffles(model, shuffling),
    ]


def _on_doubts(choice: Choice, shuffling: Shuffling) -> list[str]:
    if choice.doubt and not shuffling.nulls:
        return [
            f"{choice.doubt}, so that with this design p and p_fdr may be too "
            "small. For valid ones, run the same command with --permutations 5000."
        ]
    permuted = shuffling.nulls and not (shuffling.shuffles.flips or shuffling.bootstrapped)
    if choice.doubt == UNEQUAL and permuted:
        return [
            "The scans that carry the effect vary more than the others, which these permutations "
            "do not allow for, so p may be too small. If the blocks are sites, put them in the "
            "formula. If they are people or families, flip the signs of whole blocks instead."
        ]
    if choice.model.studentised and shuffling.options.scheme == "smith" and shuffling.nulls:
        return ["A studentised test has its own scheme. For Smith's, add --errors equal."]
    return []


def _on_trends(model: GroupModel, shuffling: Shuffling) -> list[str]:
    table, design = model.table, model.design
    if "participant" not in table or table["participant"].value_counts().max() <= 2:
        return []
    if shuffling.nulls and not shuffling.within:
        return []
    for test in model.tests:
        effect = pd.DataFrame(design.matrix @ test.weights.T).round(9)
        if effect.groupby(table["participant"].to_numpy()).nunique().max(axis=None) > 1:
            return [
                f"With more than two scans each, p assumes that {test.name} has the same effect in "
                "every participant, and is too small if they have trends of their own. Sign flips "
                "allow for those: --permutations with --whole-blocks participant --shuffle flip."
            ]
    return []


def _on_shuffles(model: GroupModel, shuffling: Shuffling) -> list[str]:
    notes = []
    if shuffling.skewed and shuffling.bootstrapped:
        notes.append(
            "The residuals are too skewed for sign flips, so family-wise p comes from a bootstrap. "
            "That has little power in small groups, or if a few scans dominate some locations. "
            f"{'' if shuffling.pooled_p else 'p and p_fdr may be too small. '}Better transform the "
            "measure, as by a logarithm."
        )
    elif shuffling.skewed:
        other = "." if shuffling.within + shuffling.whole else ", or use --shuffle bootstrap."
        if shuffling.whole and not shuffling.options.whole_blocks:
            other = ", or use --shuffle permute if participants have no trends of their own."
        notes.append(
            "Residuals are skewed, and sign flips assume that they are symmetric, so p may be "
            f"too small. Transform the measure, as by a logarithm{other}"
        )
    if _mixes_variances(model, shuffling):
        notes.append(
            "Permutations move scans between variance groups. If the variances do differ and a "
            "group is small, family-wise p is too small. Where scans are independent, leave out "
            "--blocks and --shuffle."
        )
    if shuffling.only_shuffles_valid:
        notes.append(
            "The scans of a block are not independent, so p and p_fdr come from the shuffles. "
            "t and z are scores only."
        )
    if any(null.slopes is not None for null in shuffling.nulls):
        notes.append(
            "Covariates follow the effect within blocks, whose means the model leaves out. The "
            "shuffles allow for that, at a cost in power. For a test with full power, add "
            f"C({shuffling.within[-1]}) and take out the terms that are constant within blocks."
        )
    if shuffling.nulls and shuffling.shuffles.exhaustive and shuffling.options.tail_approximation:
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
