// The maps: stems over the canopy, leaf area, and what was unseen. As in the charts, Plotly gets no user's text.

const MOST_NUMBERED = 80; // trees on the stem map; more numbers would hide it
const GREENS = [[0, "#f1efe2"], [0.3, "#c3dba6"], [0.65, "#62a56f"], [1, "#1c523d"]];
const [FLAGGED, LOG, STOOL, OUTLINE] = ["#ffc85c", "#7a4218", "#b0489c", "#1862a8"];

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

const mapLine = (name, points, more) => ({
  type: "scatter",
  mode: "lines",
  name,
  x: points.map((point) => point?.[0] ?? null),
  y: points.map((point) => point?.[1] ?? null),
  hoverinfo: "skip",
  ...more,
});

// The closed rings of the plots, each with its plot's number.
const plotRings = range(0, data.plot_outlines?.plot.length ?? 0).map((ring) => {
  const { xy, starts, plot } = data.plot_outlines;
  const corners = range(starts[ring], starts[ring + 1]).map((i) => [xy[2 * i] - corner.left, xy[2 * i + 1] - corner.bottom]);
  return { plot: plot[ring], corners: [...corners, corners[0]] };
});

function outlineTraces() {
  const corners = plotRings.flatMap((ring) => [...ring.corners, null]);
  return plotRings.length ? [mapLine("Plot", corners, { line: { color: OUTLINE, width: 2 } })] : [];
}

function logTraces() {
  if (!data.logs) return [];
  const { log_id, x0, y0, x1, y1, length_m, diameter_cm, volume_m3 } = data.logs;
  const logs = range(0, log_id.length);
  const along = (n, share) => [x0[n] + share * (x1[n] - x0[n]) - corner.left, y0[n] + share * (y1[n] - y0[n]) - corner.bottom];
  const text = (n) => `Log ${log_id[n]}<br>${rounded(length_m[n], 1)} m long, ${rounded(diameter_cm[n], 0)} cm thick<br>${rounded(volume_m3[n], 3)} m³`;
  const points = logs.flatMap((n) => [along(n, 0), along(n, 0.5), along(n, 1), null]);
  const hovertext = logs.flatMap((n) => Array(4).fill(text(n)));
  return [mapLine("Log", points, { line: { color: LOG, width: logs.length > 300 ? 1.5 : 3 }, hovertext, hoverinfo: "text" })];
}

function stemTrace() {
  const rows = range(0, treeCount);
  const dbh = rows.map((row) => cell("dbh_cm", row));
  const widest = Math.max(1, ...dbh.filter(Number.isFinite));
  const largest = Math.max(4, Math.min(18, 170 / Math.sqrt(treeCount)));
  const text = (row) =>
    [
      `Tree ${cell("tree_id", row)}`,
      `DBH ${rounded(dbh[row], 1)} cm`,
      `Height ${rounded(cell("height_m", row), 1)} m`,
      ...(isCounted(row) ? [] : [isOutside(row) ? "Outside the plot" : "Too thin to count"]),
    ].join("<br>");
  return mapLine("Stems", rows.map(onMap), {
    mode: "markers",
    hovertext: rows.map(text),
    hoverinfo: "text",
    marker: {
      color: rows.map((row) => (isFlagged(row) ? FLAGGED : "#fff")),
      opacity: rows.map((row) => (isCounted(row) ? 1 : 0.45)),
      line: { color: INK, width: treeCount > 1000 ? 0.5 : 1 },
      symbol: dbh.map((value) => (value > 0 ? "circle" : "diamond")),
      size: dbh.map((value) => largest * (value > 0 ? 0.25 + (0.75 * value) / widest : 0.4)),
    },
  });
}

// A halo under each stem that shares its foot.
function stoolTraces(sizes) {
  const rows = [...stools.values()].flat();
  const marker = { color: STOOL, opacity: 1, line: { width: 0 }, size: rows.map((row) => 1.15 * sizes[row] + 5) };
  return rows.length ? [mapLine("Stool", rows.map(onMap), { mode: "markers", marker })] : [];
}

function drawMapKey() {
  const rows = range(0, treeCount);
  const entries = [
    ["Flagged", rows.some(isFlagged), FLAGGED, "stem"],
    ["Not counted", !rows.every(isCounted), "#fff", "stem faint"],
    ["Stool", stools.size, STOOL, "round"],
    ["Log", data.logs, LOG, "line"],
    ["Built", data.built, css(data.colours.built), ""],
    ["Plot", plotRings.length, OUTLINE, "line"],
  ];
  for (const [name, shown, colour, shape] of entries) {
    if (shown) byId("map-key").appendChild(element("span", name)).prepend(swatch(colour, shape));
  }
}

function mapNumbers(sizes) {
  const tag = { showarrow: false, yanchor: "bottom", borderpad: 0, bgcolor: "#ffffffc8", font: { size: 10, color: INK } };
  // The stems of a stool stand too close for a number each, so the northernmost carries them all.
  const trees = range(0, treeCount <= MOST_NUMBERED ? treeCount : 0).flatMap((row) => {
    const stems = stools.get(cell("stool_id", row)) ?? [row];
    if (stems.reduce((top, stem) => (foot(stem)[1] > foot(top)[1] ? stem : top)) !== row) return [];
    const [x, y] = onMap(row);
    const text = stems.map((stem) => cell("tree_id", stem)).join(", ");
    return { ...tag, x, y, yshift: sizes[row] / 2, text, opacity: stems.some(isCounted) ? 1 : 0.6 };
  });
  const firsts = plotRings.filter((ring, n) => ring.plot !== plotRings[n - 1]?.plot);
  const plots = (firsts.length > 1 && firsts.length <= MOST_NUMBERED ? firsts : []).map(({ plot, corners }) => {
    const [x, y] = corners.reduce((top, point) => (point[1] > top[1] ? point : top));
    return { ...tag, x, y, text: `Plot ${plot}`, font: { size: 11, color: OUTLINE, weight: 700 } };
  });
  return [...trees, ...plots];
}

async function drawStemMap(onPick) {
  if (!data.canopy) return explainEmpty("stem-map", "There is no canopy to show.");
  const stems = stemTrace();
  const colorscale = [0, 1].map((level) => [level, css(data.colours.built)]);
  const traces = [
    heatmap(data.canopy, "Canopy height (m)", { hoverinfo: "skip" }),
    ...(data.built ? [heatmap(data.built, "", { colorscale, showscale: false, hoverinfo: "skip" })] : []),
    ...outlineTraces(),
    ...logTraces(),
    ...stoolTraces(stems.marker.size),
    stems,
  ];
  drawMapKey();
  const map = await chart("stem-map", traces, { ...mapLayout(), annotations: mapNumbers(stems.marker.size) });
  map.on("plotly_click", ({ points: [point] }) => point.data.name === stems.name && onPick(point.pointIndex));
}

function ringOnStemMap(row) {
  if (!data.canopy) return;
  const [xanchor, yanchor] = onMap(row);
  const size = { xsizemode: "pixel", ysizemode: "pixel", x0: -13, x1: 13, y0: -13, y1: 13 };
  Plotly.relayout("stem-map", { shapes: [{ type: "circle", xanchor, yanchor, ...size, opacity: 1, line: { color: CHOSEN, width: 3 } }] });
}

function drawLeafMap(reason) {
  if (!data.lai) return explainEmpty("lai-map", reason);
  const lai = heatmap(data.lai, data.lai_is_index ? "LAI (index)" : "LAI (m²/m²)", { hovertemplate: "LAI %{z:.1f}<extra></extra>" });
  chart("lai-map", [lai, ...outlineTraces()], mapLayout());
}

function drawUnseenMap() {
  if (!data.unseen) return explainEmpty("unseen-map", "There is no canopy to look into.");
  const look = { zmax: 1, colorscale: [[0, "#f1efe2"], [0.4, "#b9a5d6"], [1, UNSEEN]], hovertemplate: "%{z:.0%} unseen<extra></extra>" };
  const unseen = heatmap(data.unseen, "Unseen", look);
  unseen.colorbar.tickformat = ".0%";
  chart("unseen-map", [unseen, ...outlineTraces()], mapLayout());
}
