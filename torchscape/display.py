"""Lets results show themselves in a notebook."""


class ShownAsTable:
    def _repr_html_(self) -> str:
        from torchscape.report.tables import as_html  # late, and against the layout: report/ owns the look

        return as_html(self)
