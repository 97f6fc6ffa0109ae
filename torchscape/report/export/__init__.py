"""Plotly figures as files, with no browser: matplotlib draws them for print."""
