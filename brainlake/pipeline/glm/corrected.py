"""Corrected p-values. Every family holds all tested locations of all tests."""

from typing import Any

import numpy as np

from brainlake.pipeline.glm.fitting import Findings, Maps
from brainlake.pipeline.glm.graphs import enhancements
from brainlake.pipeline.glm.plan import Plan
from brainlake.stats.clusters.graph import Graph
from brainlake.stats.clusters.scores import Clustering
from brainlake.stats.corrections import benjamini_hochberg, five_percent_threshold
from brainlake.stats.permutation.families import FamilyMember, family_wise_p, pooled_maxima


def add_p_values(
    plan: Plan, found: list[Findings], graphs: list[Graph], variables: list[Maps]
) -> dict[str, Any]:
    """Add every p to each test's `variables`. Returns attributes that describe the null."""
    _add_uncorrected(plan, found, variables)
    of_null = _add_max_t(plan, found, variables) if plan.nulls else {}
    if plan.options.tfce:
        _add_tfce(plan, found, graphs, variables)
    if plan.options.cluster_threshold:
        _add_clusters(plan, found, graphs, variables)
    return of_null


def _add_uncorrected(plan: Plan, found: list[Findings], variables: list[Maps]) -> None:
    """`p`, `p_perm` and `p_fdr`."""
    for findings, maps in zip(found, variables, strict=True):
        maps["p"] = findings.maps["p"]
        if plan.counts_shuffles:
            shuffles, reached = plan.nulls[0].shuffles, findings.maps["reached"]
            own = int(not shuffles.exhaustive)
            p = np.maximum(reached + own, 1) / (shuffles.count + own)
            maps["p_perm"] = np.where(findings.tested, p, np.nan)
        if plan.only_shuffles_valid:
            maps["p"] = maps["p_perm"]
    family = np.stack([maps["p"] for maps in variables]) if len(found) > 1 else maps["p"][None]
    for maps, adjusted in zip(variables, benjamini_hochberg(family), strict=True):
        maps["p_fdr"] = adjusted


def _add_max_t(plan: Plan, found: list[Findings], variables: list[Maps]) -> dict[str, Any]:
    """`p_fwe`."""
    members = []
    for null, findings in zip(plan.nulls, found, strict=True):
        scores = null.to_reach(findings.maps["statistic"], findings.maps["z"])
        members.append(FamilyMember(scores, null.maxima(findings.largest), null.model.rank))
    for maps, p in zip(variables, _family_wise(plan, members), strict=True):
        maps["p_fwe"] = p
    first, *others = pooled_maxima(members).values()
    if others:
        return {}
    null = plan.nulls[0]
    statistic = "z" if null.on_z else "t" if null.model.rank == 1 else "F"
    written = {(1, -1): f"|{statistic}|", (-1,): f"-{statistic}"}
    return {
        "null_statistic": written.get(null.hypothesis.signs, statistic),
        "fwe_threshold": five_percent_threshold(first, null.shuffles.exhaustive),
        "null_max": first.tolist(),
    }


def _add_tfce(
    plan: Plan, found: list[Findings], graphs: list[Graph], variables: list[Maps]
) -> None:
    members = []
    for null, findings, maps in zip(plan.nulls, found, variables, strict=True):
        maps["tfce"] = tfce = np.zeros(len(findings.tested))
        for enhancement, maxima in zip(
            enhancements(graphs, plan.options), findings.spatial["tfce"], strict=True
        ):
            where = enhancement.graph.positions
            tfce[where] = enhancement.scores(findings.maps["z"][where], null.hypothesis.signs)
            scores = np.abs(tfce[where]) * (1 - (enhancement.h + 1) * null.z_rounding)
            members.append(FamilyMember(scores, maxima, (null.model.rank, enhancement.graph.unit)))
        tfce[~findings.tested] = np.nan
    _add_p("p_tfce_fwe", plan, members, found, graphs, variables)


def _add_clusters(
    plan: Plan, found: list[Findings], graphs: list[Graph], variables: list[Maps]
) -> None:
    """Clusters are numbered from the most significant."""
    options, members, scored = plan.options, [], []
    for null, findings, maps in zip(plan.nulls, found, variables, strict=True):
        threshold = null.hypothesis.z_at(options.cluster_threshold or 0)
        maps["cluster"] = cluster = np.zeros(len(findings.tested))
        every = np.zeros(1)
        for graph, maxima in zip(graphs, findings.spatial["cluster"], strict=True):
            z, clustering = (
                findings.maps["z"][graph.positions],
                Clustering(graph, options.cluster_mass),
            )
            labels, scores = clustering.clusters(z, null.hypothesis.signs, threshold)
            cluster[graph.positions] = np.where(labels, labels + len(every) - 1, 0)
            every = np.append(every, scores)
            rounding = null.z_rounding if options.cluster_mass else 1e-9
            to_reach = np.append(0, scores)[labels] * (1 - rounding)
            members.append(FamilyMember(to_reach, maxima, (null.model.rank, graph.unit)))
        scored.append(every)
    _add_p("p_cluster_fwe", plan, members, found, graphs, variables)
    for findings, maps, scores in zip(found, variables, scored, strict=True):
        labels, p = maps["cluster"].astype(np.int64), np.ones(len(scores))
        p[labels] = maps["p_cluster_fwe"]
        numbers = np.append(0, 1 + np.argsort(np.lexsort((-scores[1:], p[1:]))))
        maps["cluster"] = np.where(findings.tested, numbers[labels], np.nan)


def _add_p(
    name: str,
    plan: Plan,
    members: list[FamilyMember],
    found: list[Findings],
    graphs: list[Graph],
    variables: list[Maps],
) -> None:
    """`members` holds each test's graphs in turn."""
    parts = iter(_family_wise(plan, members))
    for findings, maps in zip(found, variables, strict=True):
        maps[name] = np.empty(len(findings.tested))
        for graph in graphs:
            maps[name][graph.positions] = next(parts)
        maps[name][~findings.tested] = np.nan


def _family_wise(plan: Plan, members: list[FamilyMember]) -> list[np.ndarray]:
    exhaustive = plan.nulls[0].shuffles.exhaustive
    return family_wise_p(members, exhaustive, plan.options.tail_approximation and not exhaustive)
