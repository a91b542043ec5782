"""Tables' labels: columns are matched by name. A caller who passes no table needs no pandas."""

from typing import Any

from torchsec.recordings.inputs import named_inputs, take_named
from torchsec.recordings.runs import column_names


def names_of(table: Any) -> list[str] | None:
    """A DataFrame's columns, or a named Series as one column."""
    if hasattr(table, "iloc") and table.ndim == 1:
        return [table.name] if isinstance(table.name, str) else None
    return column_names(table)


def meaningful(names: list[str] | None) -> list[str] | None:
    """None for the 0, 1, 2 ... that pandas gives to columns without names."""
    return None if not names or names == list(map(str, range(len(names)))) else names


def _is_row(table: Any, names: list[str]) -> bool:
    """Whether it is a Series with the columns' names in its index. Dates may be text too."""
    named = table.ndim == 1 and len(table) > 0 and isinstance(table.index[0], str)
    return named and names != names_of(table) and (len(names) > 1 or names[0] in table.index)


def places_of(found: list[str] | None, names: list[str] | None, name: str) -> list[int] | slice:
    """Where `names` stand among the columns `found`. Columns without names keep their order."""
    if not found or not names or found == names:
        return slice(None)
    if missing := [x for x in names if x not in found]:
        if not meaningful(found) or not meaningful(names):
            return slice(None)
        raise ValueError(
            f"{name} lacks the columns {missing[:12]}: it has {found[:12]}, and the fit had "
            f"{names[:12]}. Rename them, or pass an array in the fit's order."
        )
    if repeated := [x for x in names if found.count(x) > 1]:
        raise ValueError(f"{name} has the column {repeated[0]!r} more than once. Keep one.")
    return [found.index(x) for x in names]


def by_name(table: Any, names: list[str] | None, name: str) -> Any:
    """The columns `names` of a DataFrame, or of a Series that is a row or one column.

    Other columns are left out. What has no labels is returned as it is.
    """
    if not names or not hasattr(table, "iloc"):
        return table
    is_row = _is_row(table, names)
    found = list(map(str, table.index)) if is_row else names_of(table)
    places = places_of(found, names, name)
    if isinstance(places, slice):
        return table
    return table.iloc[places] if is_row else table.iloc[:, places]


def state_names(field: Any) -> list[str] | None:
    """The names of the state's variables, if those are the fitted table's own columns."""
    return None if len(field.coordinates.steps) else field.coordinates.columns


def split_inputs(points: Any, inputs: Any) -> tuple[Any, Any]:
    """Inputs that are named are taken out of the points."""
    if causes := named_inputs(inputs):
        (points,), (inputs,) = take_named([points], causes)
    return points, inputs


def own_inputs(field: Any, table: Any) -> Any:
    """The table itself, if it has the inputs' columns."""
    names = meaningful(field.terms.input_names)
    if not names or not hasattr(table, "iloc"):
        return None
    found = column_names(table) or list(map(str, table.index[:1000]))
    return table if set(names) <= set(found) else None
