"""The words and figures for a BrainSync atlas."""

from collections.abc import Iterator

from brainlake.dashboards.figures.style import ACCENT, new_figure
from brainlake.dashboards.kinds import Figures, Kind, Tables
from brainlake.errors import counted


class SyncAtlas(Kind):
    title = "BrainSync atlas of {measure}"
    statistic = "agreement"

    def lines(self) -> Iterator[str]:
        attrs = self.attrs
        if attrs["method"] == "imported":
            yield f"atlas for {attrs['measure']}, imported from {attrs['source']}"
            how = "centred and scaled" if attrs["centred"] else "scaled, as a mean of unit series"
            yield f"{counted(attrs['frames'], 'frame')}, {how}. Its members are unknown."
            yield from self.coverage_lines()
            return
        yield f"atlas of {self.scans_used()} of {attrs['measure']}"
        yield self.describe_frames()
        yield from self.coverage_lines()
        costs = self.result["cost"].values
        if attrs["method"] == "representative":
            yield f"Synced to {attrs['reference']}, the nearest to the rest. Cost {costs[0]:,.1f}."
        else:
            sweeps = counted(len(costs) - 1, "sweep")
            yield f"Group alignment: cost from {costs[0]:,.1f} to {costs[-1]:,.1f} in {sweeps}."
        yield f"Mean agreement of the members: {float(self.result['agreement'].mean()):.3f}."

    def methods(self) -> str:
        attrs = self.attrs
        if attrs["method"] == "imported":
            return f"The BrainSync atlas of {attrs['frames']:,} frames was imported from a file."
        how = f"to {attrs['reference']}, the scan nearest to the others,"
        if attrs["method"] == "group":
            sweeps = counted(self.result.sizes["sweep"] - 1, "sweep")
            how = f"jointly, in {sweeps} of group alignment,"
        return (
            f"With brainlake {self.version}, {attrs['frames']:,} frames of "
            f"{counted(len(attrs['subjects']), 'scan')} of {attrs['measure']} were centred and "
            f"scaled at each location, synced {how} and averaged into a BrainSync atlas. Agreement "
            "is the length of the members' mean series: 1 where they are identical."
        )

    def figures(self) -> Figures:
        from matplotlib.ticker import MaxNLocator

        if self.result.sizes.get("sweep", 0) < 2:
            return {}
        figure, axes = new_figure()
        axes.plot(self.result["sweep"].values, self.result["cost"].values, ".-", color=ACCENT)
        axes.set(xlabel="Sweep", ylabel="Summed squared distance to the mean")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        return {"Cost of the alignment": figure}

    def tables(self) -> Tables:
        """Return no table: the members are the scans used, which every result lists."""
        return {}
