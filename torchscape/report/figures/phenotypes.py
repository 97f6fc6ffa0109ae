"""The phenotypes of many parameter sets: what they are, with which they occur, how deep they lie, and why."""

import numpy as np
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from torchscape.report.markup import number
from torchscape.report.style import (
    CHANGE,
    GREY,
    LEVEL,
    Look,
    Unavailable,
    colour_bar,
    finish,
    literal,
    looks_of,
    marks_incomplete,
    named_ticks,
)
from torchscape.sweeps.phenotypes import Phenotypes
from torchscape.sweeps.result import Sweep

_MOST_SPECIES, _MOST_COMBINATIONS, _MOST_PARAMETERS = 40, 12, 15
_CELLS = {"xgap": 2, "ygap": 2, "hoverongaps": False}


def clusters_of(sweep: Sweep, count: int | None) -> tuple[Phenotypes, list[Look]]:
    if not (sweep.independent and sweep.has_phenotypes):
        raise Unavailable("Phenotypes are drawn for separate models.", silent=True)
    found = sweep.phenotypes(count)
    return found, [*looks_of({name: name for name in found.names}).values()][1:]


def _rows(looks: list[Look]) -> dict:
    return {"range": [len(looks) - 0.5, -0.5], **named_ticks([look.dotted for look in looks])}


@marks_incomplete
def phenotype_profiles(sweep: Sweep, count: int | None = None) -> go.Figure:
    """The levels in each phenotype, and the share of the sets that have it. `count` is as for `Sweep.phenotypes`.

    >>> figure = figures.phenotype_profiles(ensemble)
    """
    found, looks = clusters_of(sweep, count)
    shown = np.sort(np.argsort(-np.ptp(found.centres, axis=0), kind="stable")[:_MOST_SPECIES])
    figure = make_subplots(1, 2, shared_yaxes=True, column_widths=[0.7, 0.3], horizontal_spacing=0.04)
    scale = {"colorscale": CHANGE, "zmid": 0, "colorbar": colour_bar("Standard deviations")}
    figure.add_heatmap(
        z=found.centres[:, shown], hovertemplate="%{z:.2f}<extra></extra>", **scale, **_CELLS, row=1, col=1
    )
    shares = found.present.mean(0)
    bars = {"orientation": "h", "marker_color": [look.colour for look in looks], "hoverinfo": "text"}
    figure.add_bar(x=shares, y=np.arange(len(looks)), text=[f"{share:.0%}" for share in shares], **bars, row=1, col=2)
    figure.update_xaxes(**named_ticks([literal(found.species[i], 16) for i in shown]), col=1)
    figure.update_xaxes(title="Share of the sets", range=[0, 1], tickformat=".0%", col=2).update_yaxes(**_rows(looks))
    caption = (
        "Each row is the mean of a cluster of states, against the mean of all. Levels that are never negative are "
    )
    caption += "compared by their logarithms. A set with several states counts for each of their phenotypes."
    if len(shown) < len(found.species):
        caption += f" These are the {len(shown)} of {len(found.species)} species that differ most."
    return finish(figure, "Phenotypes", caption, 200 + 34 * max(3, len(looks)), showlegend=False)


@marks_incomplete
def phenotype_combinations(sweep: Sweep, count: int | None = None) -> go.Figure:
    """Which phenotypes exist together in one set, and how often. `count` is as for `Sweep.phenotypes`.

    >>> figure = figures.phenotype_combinations(ensemble)
    """
    found, looks = clusters_of(sweep, count)
    groups = found.combinations()
    shown, rows = groups[:_MOST_COMBINATIONS], {"shared_xaxes": True, "vertical_spacing": 0.03}
    figure = make_subplots(2, 1, row_heights=[170, 26 * len(looks)], **rows)
    shares = [sets / len(found.points) for _, sets in shown]
    figure.add_bar(
        y=shares, text=[f"{sets:,}" for _, sets in shown], marker_color=LEVEL[3], hoverinfo="text", row=1, col=1
    )
    for column, (names, _) in enumerate(shown):
        own = [*map(found.names.index, names)]
        marker = {"color": [looks[k].colour for k in own], "size": 13}
        style = {"mode": "lines+markers", "marker": marker, "line": {"color": GREY, "width": 1.5}, "hoverinfo": "skip"}
        figure.add_scatter(x=[column] * len(own), y=own, **style, row=2, col=1)
    figure.update_yaxes(title="Share of the sets", tickformat=".0%", showgrid=True, row=1)
    figure.update_yaxes(**_rows(looks), showgrid=True, zeroline=False, row=2).update_xaxes(visible=False)
    caption = "Each bar counts the sets that have just the phenotypes dotted below it."
    caption += f" These are the {len(shown)} commonest of {len(groups)} combinations." * (len(shown) < len(groups))
    return finish(figure, "Which occur together", caption, 280 + 26 * len(looks), showlegend=False)


@marks_incomplete
def phenotype_barriers(sweep: Sweep, count: int | None = None) -> go.Figure:
    """How deep each phenotype lies, and to which other the lowest barrier leads. `count` is as for `Sweep.phenotypes`.

    >>> figure = figures.phenotype_barriers(ensemble)
    """
    found, looks = clusters_of(sweep, count)
    if not np.isfinite(found.depths).any():
        raise Unavailable("No set has a barrier between two phenotypes.")
    titles = "Lowest barrier to another phenotype", "Where that barrier leads"
    figure = make_subplots(1, 2, shared_yaxes=True, subplot_titles=titles, horizontal_spacing=0.05)
    for row, (depths, look) in enumerate(zip(found.depths.T, looks, strict=True)):
        style = {"orientation": "h", "marker": {"color": look.colour, "size": 3}, "line_width": 1.5, "name": look.text}
        figure.add_box(x=depths[depths > 0], y0=row, width=0.6, **style, row=1, col=1)
    ways = found.cheapest()
    shares = np.where(ways > 0, ways / ways.sum(1, keepdims=True).clip(1), np.nan)
    text = [[f"{share:.0%}" if share > 0 else "" for share in row] for row in shares]
    medians = [
        [
            f"{n:,} sets; median barrier {number(np.nanmedian(found.barriers[:, i, j]))}" if n else ""
            for j, n in enumerate(row)
        ]
        for i, row in enumerate(ways)
    ]
    shading = {"colorscale": ["#efe9d4", *LEVEL[1:]], "zmin": 0, "zmax": 1, "showscale": False}
    words = {"text": text, "texttemplate": "%{text}", "hovertext": medians, "hoverinfo": "text"}
    figure.add_heatmap(z=shares, **shading, **words, **_CELLS, row=1, col=2)
    figure.update_xaxes(title="Barrier", type="log", exponentformat="power", dtick=1, showgrid=True, col=1)
    figure.update_xaxes(title="To", **named_ticks([look.dotted for look in looks]), col=2)
    figure.update_yaxes(**_rows(looks), zeroline=False).update_yaxes(title="From", col=1)
    caption = "Left: quartiles over the sets in which a phenotype has a way to another. Each set has its own scale of "
    caption += "expression, and so of barriers. Right: the share of those sets in which the lowest way leads to each."
    layout = {"showlegend": False, "margin": {"t": 76}}
    return finish(figure, "Depths and cheapest transitions", caption, 220 + 36 * max(3, len(looks)), **layout)


@marks_incomplete
def phenotype_parameters(sweep: Sweep, count: int | None = None) -> go.Figure:
    """The parameters that go with the presence and the depth of each phenotype. `count` is as for `Sweep.phenotypes`.

    >>> figure = figures.phenotype_parameters(ensemble)
    """
    found, looks = clusters_of(sweep, count)
    panels = [[dict(found.deciding(outcome)) for outcome in outcomes.T] for outcomes in (found.present, found.depths)]
    pairs = sorted((pair for panel in panels for own in panel for pair in own.items()), key=lambda pair: -abs(pair[1]))
    if not (ranked := list(dict.fromkeys(name for name, _ in pairs))):
        raise Unavailable(f"In {len(found.points):,} sets, no parameter stands out from chance. Solve more sets.")
    names, titles = ranked[:_MOST_PARAMETERS], ("Whether it exists", "How deep it lies")
    figure = make_subplots(1, 2, shared_yaxes=True, subplot_titles=titles, horizontal_spacing=0.04)
    for column, panel in enumerate(panels, 1):
        z = np.array([[own.get(name, np.nan) for own in panel] for name in names])
        text = [[f"{rho:+.2f}" if np.isfinite(rho) else "" for rho in row] for row in z]
        words = {"text": text, "texttemplate": "%{text}" if len(looks) <= 8 else None, "hoverinfo": "text"}
        figure.add_heatmap(z=z, coloraxis="coloraxis", **words, **_CELLS, row=1, col=column)
    figure.update_xaxes(**named_ticks([look.dotted for look in looks]))
    figure.update_yaxes(range=[len(names) - 0.5, -0.5], **named_ticks([literal(name, 30) for name in names]))
    caption = "Rank correlations over the sets. A cell is blank unless it is beyond chance, allowing for the number of "
    caption += "parameters. A parameter that matters only together with another is not seen."
    caption += f" These are the {len(names)} strongest of {len(ranked)}." * (len(names) < len(ranked))
    shading = {"colorscale": CHANGE, "cmin": -1, "cmax": 1, "colorbar": colour_bar("Rank correlation")}
    layout = {"coloraxis": shading, "margin": {"t": 76}}
    return finish(figure, "The parameters that decide", caption, 170 + 26 * max(5, len(names)), **layout)
