// What every plot shares: the page's data, colours, and drawing one panel.
"use strict";

const byId = (id) => document.getElementById(id);
const DATA = JSON.parse(byId("data").textContent);
const BLUE = "#0072B2", GREEN = "#009E73", AMBER = "#E69F00", RED = "#C4320A", GREY = "#667085", INK = "#1D2939";
const PALE = "rgba(0,114,178,0.13)", TINT = "rgba(0,114,178,0.25)";

// Plotly reads tags and entities in every label, and %{...} in some.
function literal(text, most = 80) {
  const letters = [...text];
  const short = letters.length > most ? letters.slice(0, most - 1).join("") + "…" : text;
  return short.replace(/[&<>%$]/g, (sign) => `&#${sign.charCodeAt(0)};`);
}

function verdict(run) {
  if (run.violations) return "violated";
  if (run.status !== "finished") return run.status;
  return run.uncertified_steps || run.contradictions ? "uncertified" : "certified";
}

// A run's columns by name. The layout is that of packing.py.
async function unpack(series) {
  const deflated = Uint8Array.from(atob(series.data), (letter) => letter.charCodeAt(0));
  const stream = new Response(deflated).body.pipeThrough(new DecompressionStream("deflate"));
  const planes = new Uint8Array(await new Response(stream).arrayBuffer());
  const count = planes.length / 4, names = series.names.split(" "), rows = count / names.length;
  const view = new DataView(planes.map((_, i) => planes[(i % 4) * count + (i >> 2)]).buffer);
  const value = (i) => view.getFloat32(4 * i, true);
  return Object.fromEntries(names.map((name, j) => [name, Array.from({ length: rows }, (_, i) => value(j * rows + i))]));
}

function line(x, y, name, style, more = {}) {
  return { x, y, name, mode: "lines", line: style, hovertemplate: `%{y:.6g} at %{x:.6g}<extra>${name}</extra>`, ...more };
}

// One pair of edges for each stretch where both are known.
function band(x, lo, hi, name, fillcolor, shape = "linear") {
  const known = (i) => Number.isFinite(lo[i]) && Number.isFinite(hi[i]), traces = [];
  for (let start = 0, end = 0; start < x.length; start = ++end) {
    while (known(end)) end++;
    const edge = (y, more) => line(x.slice(start, end), y.slice(start, end), name, { width: 0, color: BLUE, shape }, { legendgroup: name, ...more });
    if (end > start) traces.push(edge(lo, { showlegend: false }), edge(hi, { fill: "tonexty", fillcolor, showlegend: !traces.length }));
  }
  return traces;
}

// Each dose as an upright line with a dot on it.
function stems(x, y, name, color) {
  const given = Array.from(x.keys()).filter((i) => y[i]), ends = (values, foot) => given.flatMap((i) => [foot ?? values[i], values[i], null]);
  return [
    line(ends(x), ends(y, 0), name, { color, width: 1.5 }, { legendgroup: name, showlegend: false, hoverinfo: "skip", hovertemplate: null }),
    line(given.map((i) => x[i]), given.map((i) => y[i]), name, {}, { mode: "markers", marker: { color, size: 5 }, legendgroup: name }),
  ];
}

function level(y, color, dash) {
  return { type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, line: { color, dash, width: 1.2 }, opacity: 1 };
}

// A quantity's panel, with its target and limits. A limit is in view if that leaves the curves a third of the height.
function againstLimits(overview, { title, target, limits, final }, curves) {
  const traces = target ? [...curves, line(...target, "target", { color: INK, dash: "dot", width: 1.2, shape: "hv" })] : [...curves];
  let low = Infinity, high = -Infinity;
  for (const y of traces.flatMap((trace) => trace.y).filter(Number.isFinite)) {
    [low, high] = [Math.min(low, y), Math.max(high, y)];
  }
  const near = limits.filter((y) => !(high > low) || (y >= 2 * low - high && y <= 2 * high - low));
  [low, high] = [Math.min(low, ...near), Math.max(high, ...near)];
  if (final) {
    const marker = { color: RED, symbol: "triangle-left", size: 11 };
    traces.push(line(limits.map(() => overview.duration), limits, "final limit", {}, { mode: "markers", marker, cliponaxis: false }));
  }
  const range = high > low ? [low - 0.06 * (high - low), high + 0.06 * (high - low)] : undefined;
  return { traces, x: timeAxis(overview), y: { title, range }, shapes: final ? [] : limits.map((y) => level(y, RED, "dash")) };
}

function timeAxis(overview) {
  return { title: overview.time, range: [-0.01 * overview.duration, 1.01 * overview.duration] };
}

// Draw panels of the form {traces, x, y, ...layout}. A point whose customdata is a run's place opens that run.
async function draw(container, panels) {
  for (const old of container.children) Plotly.purge(old);
  const boxes = panels.map(({ strip }) => Object.assign(document.createElement("div"), { className: strip ? "plot strip" : "plot" }));
  container.replaceChildren(...boxes);
  const axis = ({ title, ...rest }) => ({
    title: { text: literal(title, 48), standoff: 8 },
    gridcolor: "#EEF0F3", linecolor: "#C0C6D0", zeroline: false, automargin: true, exponentformat: "power", ...rest,
  });
  const config = {
    responsive: true, displaylogo: false, showTips: false,
    modeBarButtons: [["zoom2d", "pan2d", "autoScale2d", "resetScale2d", "toImage"]],
  };
  for (const [index, { traces, x, y, strip, ...rest }] of panels.entries()) {
    const layout = {
      xaxis: axis(x), yaxis: axis(y), margin: { l: 60, r: 30, t: 28, b: 44 }, modebar: { orientation: "v" }, hovermode: "closest", showlegend: false,
      font: { family: "system-ui, sans-serif", size: 12, color: INK }, hoverlabel: { namelength: -1 },
      legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal", font: { size: 11 } }, ...rest,
    };
    const plot = await Plotly.newPlot(boxes[index], traces, layout, config);
    plot.on("plotly_click", ({ points: [point] }) => Number.isInteger(point.customdata) && openRun(point.customdata));
  }
}
