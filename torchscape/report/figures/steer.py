"""The states before and after each intervention."""

import plotly.graph_objects as go
from plotly.subplots import make_subplots

from torchscape.potential.result import Landscape
from torchscape.report.style import PHI, Look, Unavailable, finish, literal, state_looks
from torchscape.report.tables.steer import saved_steering
from torchscape.sweeps.steer_result import Steering

_MOST_PANELS = 4


def before_and_after(result: Landscape | Steering) -> go.Figure:
    """The potential of each state before and after, in one panel for each intervention.

    Args:
        result: What `steer` returned, or a landscape in whose folder that was saved.

    >>> figure = figures.before_and_after(steering)
    """
    steering = saved_steering(result)
    shown, looks = [each for each in steering if each.changes][:_MOST_PANELS], state_looks(steering.before)
    if not shown:
        raise Unavailable("There is no change to draw.", silent=True)
    titles = [
        "<br>".join(f"{literal(name, 24)} × {steering.factor(name, value):.3g}" for name, value in each.changes.items())
        for each in shown
    ]
    figure = make_subplots(1, len(shown), shared_yaxes=True, subplot_titles=titles, horizontal_spacing=0.04)
    named = set()
    for panel, each in enumerate(shown, 1):
        after = {state.id: state.potential for state in each.landscape.states}
        lines = [(looks[s.id], s.potential, after.get(each.ids.get(s.id, ""))) for s in steering.before.states]
        lines += [(Look("new state"), None, level) for id, level in after.items() if id not in each.ids.values()]
        for look, *levels in lines:
            figure.add_scatter(
                x=["before", "after"],
                y=levels,
                mode="lines+markers",
                line=look.line | {"width": 4 if look is looks[steering.target] else 1.5},
                marker=look.marker(11),
                name=look.text,
                legendgroup=look.text,
                showlegend=look.text not in named,
                hovertemplate=f"{look.text}: %{{y:.4g}}<extra></extra>",
                row=1,
                col=panel,
            )
            named.add(look.text)
    figure.update_xaxes(type="category", range=[-0.3, 1.3]).update_annotations(font_size=12)
    figure.update_yaxes(title=PHI, col=1)
    caption = (
        "Potentials above the deepest state. The thick line is the target. A state keeps its colour if continuation "
        "carries it through the change; one with no line is lost or new."
    )
    room = 16 * max(len(each.changes) for each in shown)
    return finish(figure, "Before and after", caption, 380 + room, margin={"t": 70 + room})
