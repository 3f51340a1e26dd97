// The panels that show all the runs of one process, by the name of their place in the page.

const KIND_COLOURS = { adaptive: BLUE, robust: AMBER, known: GREEN, nmpc: "#CC79A7", profile: GREY, custom: INK };
const MARKS = { certified: [BLUE, "circle"], uncertified: [AMBER, "diamond"], violated: [RED, "x"] };

const OVERVIEW_PANELS = {
  async trajectories(overview) {
    const prominence = (place) => (overview.winners.includes(place) ? 2 : DATA.runs[place].violations ? 1 : 0);
    const places = [...overview.lines].sort((a, b) => prominence(a) - prominence(b));
    const series = await Promise.all(places.map((place) => unpack(DATA.runs[place].series)));
    return overview.variables.map((variable) => {
      const shape = ["u", "move"].includes(variable.kind) ? "hv" : "linear", traces = [];
      if (variable.bands) {
        const { time, levels: [lowest, low, median, high, highest] } = variable.bands;
        traces.push(...band(time, lowest, highest, "all runs", PALE, shape), ...band(time, low, high, "middle 80%", TINT, shape));
        traces.push(line(time, median, "median", { color: BLUE, width: 2, shape }));
      }
      places.forEach((place, index) => {
        const { time, [variable.column]: values } = series[index], run = DATA.runs[place];
        if (!values) return;
        const [color, width] = [["rgba(0,114,178,0.55)", 1.2], [RED, 1.2], [GREEN, 2.2]][prominence(place)];
        const more = { customdata: time.map(() => place), connectgaps: false, ...dotted(values, color) };
        traces.push(line(time, values, literal(run.name), { color, width, shape }, more));
      });
      return againstLimits(overview, variable, traces);
    });
  },

  search() {
    const { title, trials } = DATA.search, column = (some, name) => some.map((trial) => trial[name]);
    const points = Object.entries({ feasible: MARKS.certified, violated: MARKS.violated }).map(([name, [color, symbol]]) => {
      const own = trials.filter((trial) => trial.verdict === name);
      return {
        x: column(own, "number"), y: column(own, "score"), customdata: column(own, "place"), name,
        hovertemplate: `trial %{x}<br>%{y:.6g}<extra>${name}</extra>`, mode: "markers", marker: { color, symbol, size: 6, opacity: 0.7 },
      };
    });
    const style = { color: GREEN, width: 2.2, shape: "hv" };
    const best = line(column(trials, "number"), column(trials, "best"), "best", style, { hoverinfo: "skip", hovertemplate: null });
    return [{ traces: [best, ...points], x: { title: "trial" }, y: { title } }];
  },

  results(overview) {
    return overview.keys.map(({ title, labels, values, runs }) => {
      const traces = Object.entries(MARKS).map(([name, [color, symbol]]) => {
        const chosen = (_, i) => verdict(DATA.runs[runs[i]]) === name, places = runs.filter(chosen);
        const crowded = runs.length > 100;
        return {
          x: values.filter(chosen), y: places.map((place) => DATA.runs[place].objective), customdata: places,
          text: places.map((place) => literal(DATA.runs[place].name)), hovertemplate: `%{text}<br>%{y:.6g}<extra>${name}</extra>`,
          mode: "markers", marker: { color, symbol, size: crowded ? 5 : 9, opacity: crowded ? 0.55 : 0.85 },
        };
      });
      const x = { title };
      if (labels) {
        const tickvals = [...labels.keys()].filter((i) => i % Math.ceil(labels.length / 12) === 0);
        Object.assign(x, { tickvals, ticktext: tickvals.map((i) => literal(labels[i], 18)), range: [-0.5, labels.length - 0.5] });
      }
      return { traces, x, y: { title: overview.objective } };
    });
  },

  learned(overview) {
    return overview.parameters.map(({ title, limits, ends }) => {
      const rows = ends.map(([place, lo, hi, truth, missed]) => ({ place, lo, hi, truth, missed, middle: (lo + hi) / 2 }));
      rows.sort((a, b) => (a.truth ?? a.middle) - (b.truth ?? b.middle)).forEach((row, i) => (row.x = i + 1));
      const few = rows.length <= 60;
      const bars = [false, true].map((missed) => {
        const own = rows.filter((row) => row.missed === missed), color = missed ? RED : few ? BLUE : "rgba(0,114,178,0.4)";
        return {
          x: own.map((row) => row.x), y: own.map((row) => row.middle), customdata: own.map((row) => row.place),
          error_y: { array: own.map((row) => row.hi - row.middle), color, width: few ? 6 : 0, thickness: few ? 2 : 1 },
          text: own.map((row) => `${literal(DATA.runs[row.place].name)}<br>${row.lo} to ${row.hi}`),
          hovertemplate: "%{text}<extra></extra>", mode: "markers", marker: { color, size: 2 },
        };
      });
      const truths = {
        x: rows.map((row) => row.x), y: rows.map((row) => row.truth),
        mode: "markers", marker: { color: INK, size: few ? 5 : 2 }, hoverinfo: "skip",
      };
      const names = rows.length > 12 ? { showticklabels: false } : {
        tickvals: rows.map((row) => row.x), ticktext: rows.map((row) => literal(DATA.runs[row.place].run, 14)),
      };
      const margin = 0.06 * (limits[1] - limits[0]);
      return {
        traces: [...bars, truths], shapes: limits.map((y) => level(y, GREY, "dash")),
        x: { title: "runs", showgrid: false, range: [0.5, rows.length + 0.5], ...names },
        y: { title, autorangeoptions: { include: [limits[0] - margin, limits[1] + margin] } },
      };
    });
  },

  stepTimes(overview) {
    const curves = (x, y) => overview.stepTimes.map((item) => line(x(item), y(item), item.kind, { color: KIND_COLOURS[item.kind.split(" ").pop()], dash: item.kind.includes(" ") ? "dash" : "solid" }));
    const y = (title) => ({ title, type: "log", exponentformat: "none", minorloglabels: "complete" });
    return [
      {
        traces: curves((item) => [...item.percentiles.keys()], (item) => item.percentiles),
        x: { title: "percentile of all steps" }, y: y("step time (ms)"), showlegend: true,
      },
      { traces: curves((item) => item.time, (item) => item.median), x: timeAxis(overview), y: y("median step time (ms)"), showlegend: true },
    ];
  },
};

// A line alone would not show a sample whose neighbours are missing.
function dotted(values, color) {
  const known = (i) => Number.isFinite(values[i]);
  const size = values.map((_, i) => (known(i) && !known(i - 1) && !known(i + 1) ? 4 : 0));
  return size.includes(4) ? { mode: "lines+markers", marker: { color, size, opacity: 1, line: { width: 0 } } } : {};
}
