// The plots of a fit.

const MARKERS = {
  sample: { color: INK, size: 5 },
  limit: { color: GREY, size: 8, symbol: "diamond-open" },
  outlier: { color: AMBER, size: 9 },
  "left out": { color: RED, size: 10, symbol: "x" },
};
const COLOURS = [BLUE, AMBER, GREEN, "#CC79A7", "#56B4E9", GREY];
const chosen = (samples, key, wanted) => samples[key].filter((_, i) => wanted(samples.kind[i]));

// A sample that was left out may be far off. It is drawn at the edge, so that it does not flatten the others.
function confined(values, others) {
  const known = others.filter(Number.isFinite);
  const low = known.reduce((a, b) => Math.min(a, b), Infinity), high = known.reduce((a, b) => Math.max(a, b), -Infinity);
  const room = 0.2 * (high - low) || 1;
  return known.length ? values.map((value) => Math.min(Math.max(value, low - room), high + room)) : values;
}

function points(samples, key, kind, name, marker, others) {
  const [x, values] = ["time", key].map((column) => chosen(samples, column, (other) => other === kind));
  const hovertemplate = `%{text} at %{x:.6g}<extra>${name}</extra>`;
  return line(x, confined(values, others), name, {}, { mode: "markers", marker, text: values.map(String), hovertemplate });
}

function batchPanels(batch) {
  const signals = DATA.signals.map((title, n) => {
    const samples = batch.samples[n], usual = [...batch.joint[n], ...chosen(samples, "value", (kind) => kind !== "left out")];
    const marks = Object.entries(MARKERS).map(([kind, marker]) => points(samples, "value", kind, kind, marker, usual));
    marks[0].error_y = { array: chosen(samples, "error", (kind) => kind === "sample"), color: GREY, thickness: 1, width: 0 };
    const curves = [line(batch.times, batch.joint[n], "model", { color: BLUE }), line(batch.times, batch.alone[n], "alone", { color: GREEN, dash: "dot" })];
    return { traces: [...marks, ...curves], x: { title: DATA.time }, y: { title }, showlegend: true };
  });
  const inputs = DATA.inputs.map((title, n) => ({
    traces: [line(batch.times, [...batch.held[n], batch.held[n].at(-1)], "input", { color: INK, shape: "hv" })],
    x: { title: DATA.time }, y: { title, rangemode: "tozero" },
  }));
  return [...signals, ...inputs];
}

function residualPanels() {
  return DATA.names.flatMap((name, n) => {
    const usual = [-1, 1, ...DATA.batches.flatMap((batch) => chosen(batch.samples[n], "residual", (kind) => kind !== "left out"))];
    const traces = DATA.batches.flatMap((batch, b) => Object.entries(MARKERS).map(([kind, marker]) => ({
      ...points(batch.samples[n], "residual", kind, literal(batch.name, 24), { ...marker, color: COLOURS[b % COLOURS.length] }, usual),
      showlegend: kind === "sample",
    }))).filter((trace) => trace.x.length);
    const shapes = [-1, 1].map((y) => level(y, GREY, "dash"));
    return traces.length ? [{ traces, x: { title: DATA.time }, y: { title: `${name}, in error bounds` }, shapes, showlegend: DATA.batches.length <= COLOURS.length }] : [];
  });
}

function parameterPanels() {
  const places = DATA.batches.map((_, b) => b), ends = [-0.5, places.length - 0.5];
  const panels = DATA.parameters.map(({ name, title, estimate, lo, hi, prior }) => ({
    traces: [
      ...band(ends, [lo, lo], [hi, hi], "bounds", PALE),
      line(ends, [estimate, estimate], "estimate", { color: BLUE }),
      line(places, DATA.batches.map((batch) => batch.parameters[name]), "alone", {}, { mode: "markers", marker: { color: GREEN, size: 8 } }),
    ],
    x: { title: "batch", range: ends, tickvals: places, ticktext: DATA.batches.map((batch) => literal(batch.name, 16)) },
    y: { title, range: [Math.max(prior[0], 2 * lo - hi) - 0.03 * (hi - lo), Math.min(prior[1], 2 * hi - lo) + 0.03 * (hi - lo)] },
    shapes: prior.map((y) => level(y, GREY, "dash")),
  }));
  const names = DATA.parameters.map(({ name }) => name), labels = names.map((name) => literal(name, 16));
  const z = DATA.parameters.map(({ correlations }) => names.map((name) => correlations[name]));
  const colorscale = [[0, BLUE], [0.5, "#FFFFFF"], [1, AMBER]];
  const map = { type: "heatmap", x: labels, y: labels, z, zmin: -1, zmax: 1, colorscale, showscale: false, texttemplate: "%{z:.2f}", hoverinfo: "x+y+z" };
  const correlations = { traces: [map], x: { title: "correlation of the estimates", type: "category" }, y: { title: "", type: "category", autorange: "reversed" } };
  return names.length > 1 ? [...panels, correlations] : panels;
}

async function start() {
  let drawing = Promise.resolve(); // batches are drawn in turn, so that the last one picked stays
  const show = () => (drawing = drawing.then(async () => {
    const batch = DATA.batches[byId("picker").value];
    await draw(byId("batch"), batchPanels(batch));
    byId("batch").dataset.shown = batch.name;
  }));
  byId("picker").replaceChildren(...DATA.batches.map((batch, place) => new Option(batch.name, place)));
  byId("picker").addEventListener("change", show);
  await show();
  await draw(byId("residuals"), residualPanels());
  await draw(byId("parameters"), parameterPanels());
  document.body.dataset.ready = "";
}

start();
