"""Writes the manual's tables of false findings and of power, for `glm` as it is by default."""

import argparse
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

import brainlake
from benchmarks.measuring import CORES
from benchmarks.null_cohorts import CLASSICAL, NULLS, SIZES, Case, Cohort

SHUFFLES, PLANTED = 99, 30
# In percent.
MOST_FALSE, LEAST_POWER = 7.5, 95


def draw(name: str, case: Case, n: int, number: int) -> Cohort:
    return case.draw(np.random.default_rng([zlib.crc32(name.encode()), n, number]), n)


def fit(case: Case, cohort: Cohort, seed: int, **options: Any) -> xr.Dataset:
    values, table = cohort
    coords = {name: ("subject", column) for name, column in table.items()}
    data = xr.DataArray(np.float32(values), coords, ("subject", "region"), "y")
    asked = {"test": "x" if table else "1", "permutations": SHUFFLES, **case.options, **options}
    with warnings.catch_warnings(action="ignore", category=brainlake.BrainlakeWarning):
        return brainlake.glm(data, case.formula, seed=seed, workers=1, **asked)


def false_findings(name: str, n: int, cohorts: int, **options: Any) -> np.ndarray:
    """Return the percent of cohorts with any finding by FWE and by FDR, and with a warning."""
    case, found = NULLS[name], []
    for number in range(cohorts):
        result = fit(case, draw(name, case, n, number), number, **options)
        warned = any("too small" in note for note in result.attrs["notes"])
        found.append([*(result[p].min() <= 0.05 for p in ("p_fwe", "p_fdr")), warned])
    return 100 * np.mean(found, axis=0)


def unwarned_findings(name: str, n: int, cohorts: int) -> float:
    """Return the percent of cohorts that have an FDR finding and no warning, without shuffles."""
    case, found = NULLS[name], 0
    for number in range(cohorts):
        result = fit(case, draw(name, case, n, number), number, permutations=0, blocks=None)
        warned = any("too small" in note for note in result.attrs["notes"])
        found += bool(result["p_fdr"].min() <= 0.05) and not warned
    return 100 * found / cohorts


def relative_power(name: str, n: int, cohorts: int) -> np.ndarray:
    """Return the planted effects found by FWE and by FDR, in percent of the classical test's."""
    case, found = CLASSICAL[name], np.zeros((2, 2))
    for number in range(cohorts):
        values, table = draw(name, case, n, number)
        x = table.get("x", np.ones(n))
        # About four standard errors, of which the classical test finds half or so.
        error = (1.2 / x.std() if table else 1) / np.sqrt(n)
        values[:, :PLANTED] += np.outer(x, np.resize([1, -1], PLANTED)) * 4.2 * error
        for row, errors in enumerate(("auto", "equal")):
            result = fit(case, (values, table), number, errors=errors)
            found[row] += [(result[p][:PLANTED] <= 0.05).sum() for p in ("p_fwe", "p_fdr")]
    return 100 * found[0] / found[1]


def _cell(task: tuple[str, str, int, int]) -> str:
    table, name, n, cohorts = task
    threadpool_limits(1)
    if n not in (CLASSICAL if table == "power" else NULLS)[name].sizes:
        return ""
    if table == "power":
        shares = relative_power(name, n, cohorts)
        return " / ".join(f"{x:.0f}" if x >= LEAST_POWER else f"**{x:.1f}**" for x in shares)
    if table == "parametric":
        rates, warned = [unwarned_findings(name, n, cohorts)], 0.0
    else:
        errors = "equal" if table == "equal" else "auto"
        *rates, warned = false_findings(name, n, cohorts, errors=errors)
    text = " / ".join(f"{x:.1f}" if x <= MOST_FALSE else f"**{x:.1f}**" for x in rates)
    return f"{text} (warns in {warned:.0f})" if max(rates) > MOST_FALSE and warned else text


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "tables",
        nargs="*",
        default=["default", "power"],
        help="default, power, parametric (no shuffles) or equal (--errors equal)",
    )
    parser.add_argument("--cohorts", type=int, default=1000)
    parser.add_argument("--sizes", type=int, nargs="+", default=SIZES)
    parser.add_argument("--rows", nargs="+", default=[""], help="only those that hold one of these")
    args = parser.parse_args()
    with ProcessPoolExecutor(CORES) as pool:
        for table in args.tables:
            cases = CLASSICAL if table == "power" else NULLS
            names = [name for name in cases if any(words in name for words in args.rows)]
            cells = pool.map(
                _cell, [(table, x, n, args.cohorts) for x in names for n in args.sizes]
            )
            print(f"\n| Case | {' | '.join(f'{n} scans' for n in args.sizes)} |")
            print("|---" * (1 + len(args.sizes)) + "|")
            for name in names:
                print(f"| {name} | {' | '.join(next(cells) for _ in args.sizes)} |", flush=True)


if __name__ == "__main__":
    main()
