"""A widget that shows a plotly figure, and takes the next in one redraw. Plotly's own widget takes several."""

import anywidget
import traitlets
from plotly.offline import get_plotlyjs

_RENDER = """
const plotly = window.Plotly;
export default {
  render({ model, el }) {
    const plot = el.appendChild(document.createElement("div"));
    const draw = () => {
      const { data, layout } = JSON.parse(model.get("figure"));
      return plotly.react(plot, data, layout, { displayModeBar: false });
    };
    const watcher = new ResizeObserver(() => plot.offsetParent && plotly.Plots.resize(plot));
    model.on("change:figure", draw);
    draw().then(() => watcher.observe(el));
    return () => { watcher.disconnect(); plotly.purge(plot); };
  },
};
"""


class Plot(anywidget.AnyWidget):
    # Without `define`, the library does not hand itself to a module loader that the page may have.
    _esm = f"(function (define) {{\n{get_plotlyjs()}\n}}).call(window);\n{_RENDER}"
    figure = traitlets.Unicode('{"data": [], "layout": {}}').tag(sync=True)
