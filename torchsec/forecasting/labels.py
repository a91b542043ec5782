"""Tables' labels: columns are matched by name. A caller who passes no table needs no pandas."""

from typing import Any

from torchsec.recordings.runs import column_names


def names_of(table: Any) -> list[str] | None:
    """A DataFrame's columns, or a named Series as one column."""
    if hasattr(table, "iloc") and table.ndim == 1:
        return [table.name] if isinstance(table.name, str) else None
    return column_names(table)


def meaningful(names: list[str] | None) -> list[str] | None:
    """None for the 0, 1, 2 ... that pandas gives to columns without names."""
    return None if not names or names == list(map(str, range(len(names)))) else names


def by_name(table: Any, names: list[str] | None, name: str) -> Any:
    """The columns `names` of a DataFrame, or of a Series that is a row or one column.

    Other columns are left out. What has no labels is returned as it is.
    """
    if not names or not hasattr(table, "iloc"):
        return table
    is_row = table.ndim == 1 and len(table) > 0 and isinstance(table.index[0], str)
    # Dates may be text too.
    is_row = is_row and names != names_of(table)
    found = list(map(str, table.index)) if is_row else names_of(table)
    if found is None or found == names:
        return table
    if missing := [x for x in names if x not in found]:
        if not meaningful(found) or not meaningful(names):
            return table
        raise ValueError(
            f"{name} lacks the columns {missing}: it has {found[:12]}, and the fit had "
            f"{names[:12]}. Rename them, or pass an array in the fit's order."
        )
    if repeated := [x for x in names if found.count(x) > 1]:
        raise ValueError(f"{name} has the column {repeated[0]!r} more than once. Keep one.")
    places = [found.index(x) for x in names]
    return table.iloc[places] if is_row else table.iloc[:, places]


def state_names(field: Any) -> list[str] | None:
    """The names of the state's variables, if those are the fitted table's own columns."""
    return None if len(field.coordinates.steps) else field.coordinates.columns
