"""Computes a GLM's p-values. Every family holds all tested locations of all tests."""

from typing import Any

import numpy as np

from brainlake.pipeline.glm.fitting import Maps, TestMaps
from brainlake.pipeline.glm.graphs import ClusterTests
from brainlake.pipeline.glm.shuffling import Shuffling
from brainlake.stats.clusters.scores import Clustering
from brainlake.stats.corrections import benjamini_hochberg, counted_p, five_percent_threshold
from brainlake.stats.permutation.families import FamilyMember, family_wise_p, pooled_maxima
from brainlake.stats.permutation.pooled import pooled_p


def add_p_values(
    shuffling: Shuffling, clusters: ClusterTests, found: list[TestMaps], variables: list[Maps]
) -> dict[str, Any]:
    """Add every p to each test's `variables`, and return the attributes that describe the null."""
    _add_uncorrected(shuffling, found, variables)
    of_null = _add_max_t(shuffling, found, variables) if shuffling.nulls else {}
    if clusters.options.tfce:
        _add_tfce(shuffling, clusters, found, variables)
    if clusters.options.cluster_threshold:
        _add_clusters(shuffling, clusters, found, variables)
    return of_null


def _add_uncorrected(shuffling: Shuffling, found: list[TestMaps], variables: list[Maps]) -> None:
    """Add `p`, `p_perm` and `p_fdr`."""
    for number, (test, maps) in enumerate(zip(found, variables, strict=True)):
        maps["p"] = test.maps["p"]
        if shuffling.counts_each_location:
            p = counted_p(
                test.maps["reached"], shuffling.shuffles.count, shuffling.shuffles.exhaustive
            )
            maps["p_perm"] = np.where(test.tested, p, np.nan)
        if shuffling.only_shuffles_valid:
            maps["p"] = maps["p_perm"]
        if shuffling.pooled_p:
            pooled = pooled_p(test.to_reach(shuffling.nulls[number]), test.maps["histogram"])
            if shuffling.only_shuffles_valid:
                # How alike the scans are differs between locations, so each keeps its own count
                # as far as that reaches.
                pooled = np.where(test.maps["reached"], maps["p"], np.minimum(pooled, maps["p"]))
            maps["p"] = pooled
    family = np.stack([maps["p"] for maps in variables]) if len(found) > 1 else maps["p"][None]
    for maps, adjusted in zip(variables, benjamini_hochberg(family), strict=True):
        maps["p_fdr"] = adjusted


def _add_max_t(
    shuffling: Shuffling, found: list[TestMaps], variables: list[Maps]
) -> dict[str, Any]:
    """Add `p_fwe`, and describe its null distribution if the tests have one between them."""
    members = []
    for null, test in zip(shuffling.nulls, found, strict=True):
        scores = null.to_reach(test.maps["statistic"], test.maps["z"])
        members.append(FamilyMember(scores, null.maxima(test.maxima["largest"]), null.model.rank))
    for maps, p in zip(variables, _family_wise(shuffling, members), strict=True):
        maps["p_fwe"] = p
    first, *others = pooled_maxima(members).values()
    if others:
        return {}
    null = shuffling.nulls[0]
    statistic = "z" if null.on_z else "t" if null.model.rank == 1 else "F"
    written = {(1, -1): f"|{statistic}|", (-1,): f"-{statistic}"}
    return {
        "null_statistic": written.get(null.hypothesis.signs, statistic),
        "fwe_threshold": five_percent_threshold(first, null.shuffles.exhaustive),
        "null_max": first.tolist(),
    }


def _add_tfce(
    shuffling: Shuffling, clusters: ClusterTests, found: list[TestMaps], variables: list[Maps]
) -> None:
    """Add `tfce` and `p_tfce_fwe`."""
    members = []
    for null, test, maps in zip(shuffling.nulls, found, variables, strict=True):
        maps["tfce"] = tfce = np.zeros(len(test.tested))
        for enhancement, maxima in zip(clusters.enhancements(), test.maxima["tfce"], strict=True):
            where = enhancement.graph.positions
            tfce[where] = enhancement.scores(test.maps["z"][where], null.hypothesis.signs)
            scores = np.abs(tfce[where]) * (1 - (enhancement.h + 1) * null.z_rounding)
            members.append(FamilyMember(scores, maxima, (null.model.rank, enhancement.graph.unit)))
        tfce[~test.tested] = np.nan
    _add_p("p_tfce_fwe", members, shuffling, clusters, found, variables)


def _add_clusters(
    shuffling: Shuffling, clusters: ClusterTests, found: list[TestMaps], variables: list[Maps]
) -> None:
    """Add `p_cluster_fwe`, and `cluster`, which numbers them from the most significant."""
    options, members, scored = clusters.options, [], []
    for null, test, maps in zip(shuffling.nulls, found, variables, strict=True):
        threshold = null.hypothesis.z_at(options.cluster_threshold or 0)
        maps["cluster"] = cluster = np.zeros(len(test.tested))
        every = np.zeros(1)
        for graph, maxima in zip(clusters.graphs, test.maxima["cluster"], strict=True):
            z, clustering = test.maps["z"][graph.positions], Clustering(graph, options.cluster_mass)
            labels, scores = clustering.clusters(z, null.hypothesis.signs, threshold)
            cluster[graph.positions] = np.where(labels, labels + len(every) - 1, 0)
            every = np.append(every, scores)
            rounding = null.z_rounding if options.cluster_mass else 1e-9
            to_reach = np.append(0, scores)[labels] * (1 - rounding)
            members.append(FamilyMember(to_reach, maxima, (null.model.rank, graph.unit)))
        scored.append(every)
    _add_p("p_cluster_fwe", members, shuffling, clusters, found, variables)
    for test, maps, scores in zip(found, variables, scored, strict=True):
        labels, p = maps["cluster"].astype(np.int64), np.ones(len(scores))
        p[labels] = maps["p_cluster_fwe"]
        numbers = np.append(0, 1 + np.argsort(np.lexsort((-scores[1:], p[1:]))))
        maps["cluster"] = np.where(test.tested, numbers[labels], np.nan)


def _add_p(
    name: str,
    members: list[FamilyMember],
    shuffling: Shuffling,
    clusters: ClusterTests,
    found: list[TestMaps],
    variables: list[Maps],
) -> None:
    """Add the family-wise p of `members`, which are each test's graphs in turn, as `name`."""
    parts = iter(_family_wise(shuffling, members))
    for test, maps in zip(found, variables, strict=True):
        maps[name] = np.empty(len(test.tested))
        for graph in clusters.graphs:
            maps[name][graph.positions] = next(parts)
        maps[name][~test.tested] = np.nan


def _family_wise(shuffling: Shuffling, members: list[FamilyMember]) -> list[np.ndarray]:
    exhaustive = shuffling.shuffles.exhaustive
    return family_wise_p(
        members, exhaustive, shuffling.options.tail_approximation and not exhaustive
    )
