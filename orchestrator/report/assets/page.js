// Start the page, and work the picker.

let drawing = Promise.resolve(); // runs are drawn in turn, so that the last one picked stays

function showRun(place) {
  const run = DATA.runs[place];
  byId("picker").value = place;
  drawing = drawing.catch(console.error).then(async () => {
    if (byId("picker").value !== String(place)) return;
    byId("facts").textContent = reactorFacts(run);
    byId("remark").textContent = reactorRemark(run);
    byId("remark").hidden = !byId("remark").textContent;
    await draw(byId("reactor-plots"), run.series ? reactorPanels(run, await unpack(run.series)) : []);
    byId("reactor").dataset.shown = run.run;
  });
  return drawing;
}

function listRuns() {
  const wanted = byId("filter").value.toLowerCase();
  const options = DATA.runs.map((run, place) => {
    const file = run.name === run.run ? "" : `${run.run}: `;
    return new Option(`${file}${run.name} (${verdict(run)})`, place);
  });
  byId("picker").replaceChildren(...options.filter((option) => option.text.toLowerCase().includes(wanted)));
}

function openRun(place) {
  byId("filter").value = "";
  listRuns();
  showRun(place);
  byId("reactor").scrollIntoView();
}

async function start() {
  if (DATA.runs.length) {
    listRuns();
    byId("picker").addEventListener("change", () => showRun(Number(byId("picker").value)));
    byId("filter").addEventListener("input", () => {
      listRuns();
      if (byId("picker").value) showRun(Number(byId("picker").value));
      else byId("facts").textContent = "No run matches the filter.";
    });
    document.addEventListener("click", ({ target }) => target.dataset?.run && openRun(Number(target.dataset.run)));
    await showRun(DATA.overviews[0].winners[0] ?? DATA.overviews[0].lines[0] ?? 0);
  }
  for (const container of document.querySelectorAll("[data-plots]")) {
    const overview = DATA.overviews[container.closest("[data-overview]").dataset.overview];
    await draw(container, await OVERVIEW_PANELS[container.dataset.plots](overview));
  }
  document.body.dataset.ready = "";
}

start();
