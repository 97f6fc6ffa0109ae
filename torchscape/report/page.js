"use strict";

const TWO_COLUMNS = 692; // 183 mm, the width of a journal's page

// The browser's own print dialogue writes the PDF, on a page of the figure's size.
async function printAlone(plot, options) {
  const sheet = Object.assign(document.createElement("img"), { id: "sheet", src: await Plotly.toImage(plot, options) });
  const style = document.createElement("style");
  style.textContent = `@page { size: ${options.width}px ${options.height + 1}px; margin: 0; }`;
  await sheet.decode();
  document.body.append(sheet, style);
  addEventListener("afterprint", () => [sheet, style].forEach((part) => part.remove()), { once: true });
  print();
}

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
  const forPrint = { ...image, width: layout.width ?? TWO_COLUMNS, height: layout.height };
  const buttons = figure.appendChild(document.createElement("menu"));
  for (const [kind, save] of [["SVG", Plotly.downloadImage], ["PDF", printAlone]]) {
    const button = buttons.appendChild(document.createElement("button"));
    button.textContent = `Save as ${kind}`;
    button.onclick = () => save(plot, forPrint);
  }
  plot.style.height = `${layout.height}px`;
  await Plotly.newPlot(plot, data, layout, {
    responsive: !layout.width,
    scrollZoom: false,
    displayModeBar: false, // it would cover titles and menus; dragging zooms, and a double click resets
  });
}

// One at a time, so that the first screen does not wait for the rest.
(async () => {
  for (const figure of document.querySelectorAll("figure")) {
    await draw(figure).catch(console.error);
    await new Promise((resolve) => setTimeout(resolve));
  }
  document.body.dataset.drawn = "all";
})();
