// The maps and charts. Plotly reads tags in its texts, so no name from the user's files is ever given to it.

const MOST_NUMBERED = 80; // trees on the stem map; more numbers would hide it
const GREEN = "#2c6a4d";
const GREENS = [[0, "#f1efe2"], [0.3, "#c3dba6"], [0.65, "#62a56f"], [1, "#1c523d"]];

function axis(title, more = {}) {
  return { title: { text: title, standoff: 8 }, gridcolor: "#eaeee8", zeroline: false, automargin: true, ...more };
}

function chart(id, traces, layout) {
  const box = byId(id);
  box.querySelector(".empty")?.remove();
  const look = { margin: { l: 10, r: 10, t: 6, b: 10 }, font: { family: FONT, size: 12, color: "#44534b" } };
  const config = { responsive: true, displayModeBar: false, showTips: false };
  return Plotly.react(box, traces, { ...look, showlegend: false, hovermode: "closest", ...layout }, config);
}

function explainEmpty(id, reason) {
  Plotly.purge(byId(id));
  byId(id).replaceChildren(element("p", reason, "empty"));
}

function drawHistogram(id, bins, { title, unit, what, reason }) {
  if (!bins) return explainEmpty(id, reason);
  const edge = (n) => +(n * bins.step).toPrecision(6);
  const bars = {
    type: "bar",
    x: bins.counts.map((_, n) => (n + 0.5) * bins.step),
    y: bins.counts,
    width: 0.88 * bins.step,
    marker: { color: GREEN },
    hovertext: bins.counts.map((count, n) => `${edge(n)} to ${edge(n + 1)} ${unit}: ${count}`),
    hoverinfo: "text",
  };
  return chart(id, [bars], {
    xaxis: axis(`${title} (${unit})`, { fixedrange: true }),
    yaxis: axis(what, { fixedrange: true, dtick: Math.max(...bins.counts) < 6 ? 1 : undefined }),
  });
}

// The share of the branches in each class: of the plot as bars, and of the chosen tree as a line over them.
function drawInclinations(row) {
  const { step, counts, trees } = data.inclinations;
  const trace = (values, whose) => {
    const total = values.reduce((sum, count) => sum + count, 0);
    return {
      x: values.map((_, n) => (n + 0.5) * step),
      y: values.map((count) => (100 * count) / total),
      name: `${whose} (${total.toLocaleString("en")})`,
      hovertext: values.map((count, n) => `${whose}, ${n * step} to ${(n + 1) * step}°: ${count}`),
      hoverinfo: "text",
    };
  };
  const own = Array.from(trees.subarray(row * counts.length, (row + 1) * counts.length));
  const line = { type: "scatter", mode: "lines", line: { shape: "hvh", color: CHOSEN, width: 2 } };
  const traces = [
    { ...trace(counts, "All trees"), type: "bar", width: 0.88 * step, marker: { color: GREEN } },
    { ...trace(own, `Tree ${cell("tree_id", row)}`), ...line },
  ];
  return chart("inclination-histogram", traces, {
    xaxis: axis("Inclination (°)", { fixedrange: true, dtick: 30, range: [0, 180] }),
    yaxis: axis("Branches (%)", { fixedrange: true }),
    showlegend: true,
    legend: { orientation: "h", x: 1, xanchor: "right", y: 1, yanchor: "bottom" },
  });
}

// Where the maps have their zero: that of the input or, failing that, the south-west corner of the canopy's grid.
const corner = data.origin ? { left: -data.origin[0], bottom: -data.origin[1] } : (data.canopy ?? { left: 0, bottom: 0 });

function mapLayout() {
  const plain = { showgrid: false, constrain: "domain", ticks: "outside", tickcolor: "#c5cec6", tickformat: ".2~f", nticks: 7 };
  const [east, north] = data.origin ? ["x (m)", "y (m)"] : ["East of the corner (m)", "North of the corner (m)"];
  return { xaxis: axis(east, plain), yaxis: axis(north, { ...plain, scaleanchor: "x" }) };
}

function heatmap(image, title, more) {
  const z = range(0, image.values.length / image.width).map((row) =>
    Array.from(image.values.subarray(row * image.width, (row + 1) * image.width), (level) =>
      level === 255 ? null : (level / 254) * image.top,
    ),
  );
  return {
    type: "heatmap",
    z,
    x0: image.left - corner.left + image.cell / 2,
    y0: image.bottom - corner.bottom + image.cell / 2,
    dx: image.cell,
    dy: image.cell,
    zmin: 0,
    zmax: image.top,
    colorscale: GREENS,
    hoverongaps: false,
    colorbar: { title: { text: title, side: "right" }, thickness: 10, len: 0.7, outlinewidth: 0 },
    ...more,
  };
}

const onMap = (row) => [foot(row)[0] - corner.left, foot(row)[1] - corner.bottom];

async function drawStemMap(onPick) {
  if (!data.canopy) return explainEmpty("stem-map", "There is no canopy to show.");
  const rows = range(0, treeCount);
  const dbh = rows.map((row) => cell("dbh_cm", row));
  const widest = Math.max(1, ...dbh.filter(Number.isFinite));
  const largest = Math.max(4, Math.min(18, 170 / Math.sqrt(treeCount)));
  const stems = {
    type: "scatter",
    mode: "markers",
    x: rows.map((row) => onMap(row)[0]),
    y: rows.map((row) => onMap(row)[1]),
    hovertext: rows.map(
      (row) => `Tree ${cell("tree_id", row)}<br>DBH ${rounded(dbh[row], 1)} cm<br>Height ${rounded(cell("height_m", row), 1)} m`,
    ),
    hoverinfo: "text",
    marker: {
      color: "#fff",
      opacity: 1,
      line: { color: INK, width: treeCount > 1000 ? 0.5 : 1 },
      symbol: dbh.map((value) => (value > 0 ? "circle" : "diamond")),
      size: dbh.map((value) => largest * (value > 0 ? 0.25 + (0.75 * value) / widest : 0.4)),
    },
  };
  const tag = { showarrow: false, yanchor: "bottom", borderpad: 0, bgcolor: "#ffffffc8", font: { size: 10, color: INK } };
  const annotations = (treeCount <= MOST_NUMBERED ? rows : []).map((row) => {
    const [x, y] = onMap(row);
    return { ...tag, x, y, yshift: stems.marker.size[row] / 2, text: String(cell("tree_id", row)) };
  });
  const canopy = heatmap(data.canopy, "Canopy height (m)", { hoverinfo: "skip" });
  const map = await chart("stem-map", [canopy, stems], { ...mapLayout(), annotations });
  map.on("plotly_click", (event) => onPick(event.points[0].pointIndex));
}

function ringOnStemMap(row) {
  if (!data.canopy) return;
  const [xanchor, yanchor] = onMap(row);
  const size = { xsizemode: "pixel", ysizemode: "pixel", x0: -13, x1: 13, y0: -13, y1: 13 };
  Plotly.relayout("stem-map", { shapes: [{ type: "circle", xanchor, yanchor, ...size, opacity: 1, line: { color: CHOSEN, width: 3 } }] });
}

function drawFoliage(reason) {
  if (!data.lai) explainEmpty("lai-map", reason);
  else chart("lai-map", [heatmap(data.lai, "LAI (m²/m²)", { hovertemplate: "LAI %{z:.1f}<extra></extra>" })], mapLayout());
  if (!data.profile) return explainEmpty("leaf-profile", data.lai ? "No leaves were found." : reason);
  const layers = {
    type: "scatter",
    mode: "lines",
    x: data.profile.density,
    y: data.profile.height,
    fill: "tozerox",
    fillcolor: "#62a56f55",
    line: { color: GREEN, width: 2 },
    hovertemplate: "%{x:.3f} m²/m³ at %{y:.1f} m<extra></extra>",
  };
  const fromZero = { rangemode: "tozero", fixedrange: true };
  chart("leaf-profile", [layers], { xaxis: axis("Leaf area density (m²/m³)", fromZero), yaxis: axis("Height (m)", fromZero) });
}
