"""A model's definitions at its disease-free state, which the analysis and noisy paths both report."""

from collections.abc import Mapping

from ocp.model.model import Model
from ocp.report.blocks import Block, Table

_MOST_ROWS = 20


def definitions_table(model: Model, values: Mapping[str, float]) -> list[Block]:
    rows = [(name, value, model.definitions[name].description) for name, value in values.items()]
    cut = f" (first {_MOST_ROWS} of {len(rows)})" if len(rows) > _MOST_ROWS else ""
    title = f"Definitions at the disease-free state{cut}"
    return [Table(title, ("name", "value", "description"), rows[:_MOST_ROWS])] if rows else []
