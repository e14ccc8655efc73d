"""The table of covariates that travels with a measure."""

import pandas as pd
import xarray as xr

from brainlake.errors import ModelError, listed


def covariate_table(data: xr.DataArray) -> pd.DataFrame:
    """Every coordinate along `subject`, indexed by the scans' labels."""
    labels = pd.Index([str(label) for label in data["subject"].values])
    if labels.empty:
        raise ModelError("The data hold no scan. Check how they were selected.")
    if labels.has_duplicates:
        raise ModelError(
            f"The data hold {listed(labels[labels.duplicated()].unique(), 5)} more than once. "
            "Select each scan once."
        )
    along = [name for name, coord in data.coords.items() if coord.dims == ("subject",)]
    shown = [name for name in along if name != "values_checksum"]
    return pd.DataFrame({str(name): data[name].values for name in shown}, labels)


def check_independent(table: pd.DataFrame, remedies: str = "") -> None:
    """Two scans of one person are not two observations."""
    people = table["participant"] if "participant" in table else table.index.to_series()
    if len(repeated := people[people.duplicated()].unique()):
        raise ModelError(
            f"Some participants have several scans ({listed(repeated, 5)}), which would count "
            "as independent. Keep one each with --where, such as \"session == '1'\"." + remedies
        )
