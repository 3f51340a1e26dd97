// The panels and the facts of one run.

const STATUS_COLOURS = { certified: GREEN, fallback: AMBER, recovery: RED, unguarded: "#CC79A7", gap: GREY, adapted: "#56B4E9" };

// Each at the time when it was drawn.
function samples(run, columns, name) {
  const dots = (x, y, label, color, size, symbol = "circle") => line(x, y, label, {}, { mode: "markers", marker: { color, size, symbol } });
  const [, times, values] = run.assays.find(([signal]) => signal === name) ?? [], read = columns[`y.${name}`];
  const doubted = DATA.overviews[run.overview].setAside.filter(([place, signal]) => DATA.runs[place] === run && signal === name);
  return [
    ...(read ? [dots(columns.time, read, "measured", GREY, 3.5)] : []),
    ...(times?.length ? [dots(times, values, "assay", INK, 5)] : []),
    ...run.assayLimits.filter(([signal]) => signal === name).map(([, side, x, y]) =>
      dots(x, y, side < 0 ? "assay: below" : "assay: above", INK, 7, side < 0 ? "triangle-down" : "triangle-up")),
    ...doubted.map(([, , x, y]) => dots(x, y, "set aside", RED, 8, "x")),
  ];
}

function reactorPanels(run, columns) {
  const overview = DATA.overviews[run.overview], { time } = columns;
  const panels = overview.variables.map((variable) => {
    const column = (prefix) => columns[`${prefix}.${variable.name}`], values = columns[variable.column] ?? [], traces = [];
    const path = overview.shares.map((_, n) => columns[`path.${n}.${variable.column}`]);
    if (variable.bolus) {
      traces.push(...stems(time, values, "dose", GREEN));
    } else if (variable.kind === "u") {
      traces.push(line(time, values, "applied", { color: GREEN, shape: "hv" }));
      if (column("wished")) traces.push(line(time, column("wished"), "wished", { color: GREY, shape: "hv", dash: "dash", width: 1 }));
      if (column("advice")) traces.push(line(time, column("advice"), "advised", { color: INK, shape: "hv", dash: "dot", width: 1 }));
    } else if (variable.kind !== "x") {
      traces.push(line(time, values, "value", { color: BLUE, shape: variable.kind === "move" ? "hv" : "linear" }, dotted(values, BLUE)));
    } else {
      const next = time.map((t) => t + overview.sampleTime);
      if (column("next_lo") && column("next_hi")) traces.push(...band(next, column("next_lo"), column("next_hi"), "tube", TINT));
      if (column("known_lo") && column("known_hi")) traces.push(...band(time, column("known_lo"), column("known_hi"), "known", "rgba(230,159,0,0.3)"));
      traces.push(...samples(run, columns, variable.name));
      const estimated = run.estimatedStates.includes(variable.name), label = estimated ? "estimate" : run.real ? "measured" : "state";
      if (path[0]) {
        const times = time.flatMap((t) => [...overview.shares.map((share) => t - (1 - share) * overview.sampleTime), t]);
        traces.push(line(times, values.flatMap((value, i) => [...path.map((at) => at[i]), value]), label, { color: BLUE, width: 1.3 }));
      } else {
        traces.push(line(time, values, label, { color: BLUE, dash: estimated ? "dash" : "solid" }, dotted(values, BLUE)));
      }
    }
    const [least, most] = ["least", "most"].map((side) => columns[`${side}.${variable.column}`]);
    if (least && most && !path[0]) {
      const middles = Array.from(time).flatMap((t) => [t - overview.sampleTime / 2, t - overview.sampleTime / 2, null]);
      traces.push(line(middles, Array.from(least).flatMap((low, i) => [low, most[i], null]), "between samples", { color: "rgba(0,114,178,0.4)", width: 3 }));
    }
    return { showlegend: true, ...againstLimits(overview, variable, traces) };
  });

  for (const name of overview.measured) {
    const traces = samples(run, columns, name);
    if (traces.length) panels.push({ traces, x: timeAxis(overview), y: { title: name }, showlegend: true });
  }

  overview.parameters.forEach(({ name, title, limits }, index) => {
    const [lo, hi, estimate] = ["lo", "hi", "estimate"].map((prefix) => columns[`${prefix}.${name}`]), truth = run.truth[index];
    if (!lo) return;
    const traces = [...band(time, lo, hi, "bounds", TINT, "hv"), line(time, estimate, "estimate", { color: BLUE, shape: "hv" })];
    if (truth !== null) traces.push(line([0, overview.duration], [truth, truth], "true", { color: INK, dash: "dot", width: 1.2 }));
    panels.push({ traces, x: timeAxis(overview), y: { title }, shapes: limits.map((y) => level(y, GREY, "dash")), showlegend: true });
  });

  if (columns.cover && run.certificate) {
    const traces = [line(time, columns.cover, "cover", { color: GREEN, shape: "hv" })];
    panels.push({ traces, x: timeAxis(overview), y: { title: "steps certified ahead", rangemode: "tozero" } });
  }
  if (columns.solve_seconds) {
    const traces = [line(time, columns.solve_seconds.map((seconds) => 1e3 * seconds), "step time", { color: GREY })];
    panels.push({ traces, x: timeAxis(overview), y: { title: "step time (ms)", rangemode: "tozero" } });
  }
  if (columns.status) {
    const traces = DATA.statuses.flatMap((status, code) => {
      const x = time.filter((_, i) => columns.status[i] === code);
      const marker = { color: STATUS_COLOURS[status], symbol: "square", size: 8 };
      return x.length ? [{ x, y: x.map(() => status), mode: "markers", marker, hovertemplate: "%{y} at %{x}<extra></extra>" }] : [];
    });
    panels.unshift({ traces, x: timeAxis(overview), y: { title: "status", type: "category" }, strip: true });
  }
  return panels;
}

function reactorFacts(run) {
  const count = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;
  return [
    `${run.kind} control of a ${run.real ? "real" : "simulated"} plant`,
    ...(run.certificate ? [`${run.certificate} certificates`] : []),
    `${run.status}, ${count(run.steps, "step")}`,
    ...(run.objective === null ? [] : [`${DATA.overviews[run.overview].objective} ${Number(run.objective.toPrecision(5))}${run.estimatedObjective ? " (estimated)" : ""}`]),
    count(run.violations, "violation"),
    count(run.uncertified_steps, "uncertified step"),
    count(run.fallback_steps, "fallback step"),
    ...(run.adapted_steps ? [count(run.adapted_steps, "adapted step")] : []),
    count(run.contradictions, "contradiction"),
  ].join(" · ");
}

function reactorRemark(run) {
  const remarks = run.error ? [run.error] : [];
  if (!run.series) {
    remarks.push(run.steps ? "This run's trajectory is not in this page." : "This run has taken no step.");
  } else if (run.series.stride > 1) {
    remarks.push(`To keep the page small, this shows one step in ${run.series.stride}, with each quantity's extremes.`);
  }
  return remarks.join(" ");
}
