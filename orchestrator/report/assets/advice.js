// Each reactor's samples and inputs so far, and the plan from here on.

function advicePanels(reactor) {
  const times = (values, first) => values.map((_, k) => (first + k) * reactor.sampleTime);
  const states = reactor.states.map((state) => {
    const dots = { mode: "markers", marker: { color: INK, size: 5 } };
    const traces = [line(state.samples.map(([t]) => t), state.samples.map(([, y]) => y), "sample", {}, dots)];
    if (state.lo) {
      const x = times(state.lo, reactor.now).flatMap((t) => [t, t, null]);
      traces.push(line(x, state.lo.flatMap((low, k) => [low, state.hi[k], null]), "proven at a sample", { color: TINT, width: 7 }));
      traces.push(line(state.pathTime, state.path, "expected", { color: BLUE, width: 1.3 }));
    }
    return [state, traces];
  });
  const inputs = reactor.inputs.map((input) => {
    const drawn = (values, first, name, color) => input.bolus
      ? stems(times(values, first), values, name, color)
      : [line(times([...values, 0], first), [...values, values.at(-1)], name, { color, shape: "hv" })];
    const [next, ...later] = input.planned;
    return [input, [...drawn(input.given, 0, "given", GREY), ...drawn([next], reactor.now, "advised", GREEN), ...drawn(later, reactor.now + 1, "planned", TINT)]];
  });
  return [...inputs, ...states].map(([variable, traces]) => ({ showlegend: true, ...againstLimits(reactor, variable, traces) }));
}

async function start() {
  for (const [place, reactor] of DATA.reactors.entries()) await draw(byId(`reactor-${place}`), advicePanels(reactor));
  document.body.dataset.ready = "";
}

start();
