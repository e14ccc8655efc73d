"""The app in headless Chromium, on a simulated study of 5,000 x 91,282, half of it rated.

python -m benchmarks.app [--subjects N] [--keep DIR]
"""

import argparse
import shutil
import statistics
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import brainlake
from benchmarks.measuring import report, run_python
from benchmarks.simulated import FORMULA, grayordinates, noise, simulated_study
from brainlake.pipeline.qc.rating import rate
from tests.support.browser import Visitor, chromium, click_picture, plotted, serving

# What a user is waiting for on each page.
PAGES = {
    "overview": ("", ".completeness img"),
    "group QC": ("qc", ".scans tbody tr"),
    "subject": ("subject", ".picture img"),
    "results": ("results", ".picture img"),
}
REPEATS = 9
# Resolves once the text of an element has changed, its pictures are decoded and a frame is drawn.
WATCH = """(element, selector) => {
    const root = element.getRootNode(), old = root.querySelector(selector).textContent
    const frame = () => new Promise(requestAnimationFrame)
    window.changed = (async () => {
        while (root.querySelector(selector).textContent === old) await frame()
        await Promise.all([...root.querySelectorAll(".picture img")].map(image => image.decode()))
        await frame()
    })()
}"""


def build(root: Path, n: int) -> None:
    space = grayordinates()
    typical = 3 + np.sin(np.arange(space.size, dtype=np.float32) / 900)
    study = simulated_study(root, n, space, lambda number: typical + noise(space.size, number))
    study.save("effect", brainlake.glm(study.measure("m"), FORMULA, test="effect"))
    seconds, peak = run_python("-m", "brainlake", "qc", root, "--memory", "1GB")
    report(f"brainlake qc, {n:,} x {space.size:,}", seconds, "s")
    report("  peak memory with --memory 1GB", peak / 1e9, "GB", at_most=1)
    rate(root, [f"sub-{number:05}" for number in range(0, n, 2)], "pass", measure="m")


def seconds_until_change(page: Any, selector: str, act: Callable[[], None]) -> float:
    page.locator(".brainlake").evaluate(WATCH, selector)
    start = time.perf_counter()
    act()
    page.evaluate("window.changed")
    return time.perf_counter() - start


def report_times(what: str, times: list[float], at_most: float = 0) -> None:
    report(f"{what}, median of {len(times)}", statistics.median(times), "s", at_most=at_most)
    report("  slowest", max(times), "s")


def browse(root: Path) -> None:
    with chromium(shutil.which("chromium")) as browser, serving(root) as server:
        for name, (route, content) in PAGES.items():
            # Each in a new profile, so that no script is cached.
            page = Visitor.of(browser, server.base).page
            start = time.perf_counter()
            page.goto(server.url(route), wait_until="commit")
            page.wait_for_selector(content)
            report(f"First paint, {name}", time.perf_counter() - start, "s", at_most=3)
            page.wait_for_selector(".ready")
            if route in ("qc", "results"):
                plotted(page)
                report("  with its plots", time.perf_counter() - start, "s")
            if route == "subject":
                step = partial(seconds_until_change, page, "h1", partial(page.keyboard.press, "j"))
                report_times("Next subject, without a pause", [step() for _ in range(REPEATS)], 0.5)
                page.keyboard.type("rbenchmark\n")
                times = [
                    seconds_until_change(page, ".verdict", partial(page.keyboard.press, key))
                    for key in "ufpuf"
                ]
                report_times("A rating, saved and shown", times)
            if route == "results":
                clicks = (partial(click_picture, page, 0.12 + n / 40, 0.2) for n in range(REPEATS))
                times = [seconds_until_change(page, ".location", click) for click in clicks]
                report_times("A click, until all subjects are plotted", times, 0.5)
            page.context.close()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, default=5000)
    parser.add_argument("--keep", metavar="DIR", help="build the store here, or use the one there")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        root = Path(args.keep or folder, "study.zarr")
        if not root.exists():
            build(root, args.subjects)
        browse(root)


if __name__ == "__main__":
    main()
