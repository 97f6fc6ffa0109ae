"""How a result shows itself in a notebook."""


class ShownAsTable:
    """A result that shows itself in a notebook."""

    def _repr_html_(self) -> str:
        from torchscape.report.tables import as_html  # late, since the tables import every kind of result

        return as_html(self)
