"use strict";

function hasWebGL() {
  return Boolean(document.createElement("canvas").getContext("webgl"));
}

async function draw(figure) {
  const { data, layout } = JSON.parse(figure.querySelector("script").textContent);
  if (layout.scene && !hasWebGL()) {
    figure.className = "box";
    figure.textContent = "This browser has no WebGL, so it cannot draw the surface. The map shows the same values.";
    return;
  }
  const plot = figure.appendChild(document.createElement("div"));
  const image = { format: "svg", filename: layout.title.text.toLowerCase().replace(/[^a-z0-9]+/g, "-") };
  const save = figure.appendChild(document.createElement("button"));
  save.textContent = "Save as SVG";
  save.onclick = () => Plotly.downloadImage(plot, { ...image, width: plot.clientWidth, height: layout.height });
  plot.style.height = `${layout.height}px`;
  await Plotly.newPlot(plot, data, layout, {
    responsive: true,
    displaylogo: false,
    scrollZoom: false,
    toImageButtonOptions: image,
    modeBarButtons: [layout.scene ? ["toImage", "resetCameraLastSave3d"] : ["toImage", "zoom2d", "pan2d", "resetScale2d"]],
  });
}

Promise.all([...document.querySelectorAll("figure")].map(draw)).then(() => (document.body.dataset.drawn = "all"));
