"use strict";
const { figures, runs } = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const STEPS = [["download", "#332288", 0.7], ["compute", "#DDCC77", 0.35], ["upload", "#88CCEE", 0.7]];

function draw(id, { data, layout }) {
  // The legend stands above the plot, and on a narrow window takes a line for each entry.
  const entries = data.filter((trace) => trace.showlegend !== false).length;
  const perLine = Math.max(Math.floor(byId(id).clientWidth / 190), 1);
  const height = (layout.height ?? 360) + 20 * Math.ceil(entries / perLine);
  const shared = {
    margin: { l: 10, r: 10, t: 10, b: 10 },
    font: { family: "system-ui, sans-serif" },
    legend: { orientation: "h", x: 0, y: 1.02, yanchor: "bottom", traceorder: "normal", maxheight: 0.6 },
    hovermode: "closest",
    hoverlabel: { namelength: -1 },
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom", // a finger must scroll
  };
  for (const axis of ["x", "y"].filter((each) => layout[`${each}axis`].type === "log")) {
    const values = data.flatMap((trace) => trace[axis]).filter((value) => value > 0);
    const span = values.reduce((a, b) => Math.max(a, b), 0) / values.reduce((a, b) => Math.min(a, b), Infinity);
    if (span > 6 && span < 3000) layout[`${axis}axis`].dtick = "D2"; // 1, 2 and 5
  }
  const config = { responsive: true, displayModeBar: false };
  Plotly.react(id, data, { ...shared, ...layout, height }, config);
}

function drawRound(run) {
  const round = run.rounds[byId("slider").value];
  byId("timeline").hidden = byId("slider").hidden = !round;
  if (!round) {
    byId("round").textContent = run.scheme ? "Nobody trained." : "Rounds are kept only in a run folder.";
    return;
  }
  const thinned = run.every > 1 ? ` One round in ${run.every} is here, to keep the page small.` : "";
  const waited = round.wait_s ? `, after ${round.wait_s} s of waiting to reach its clients` : "";
  byId("round").textContent =
    `Round ${round.round}, ${run.scheme}: ${round.energy_j} J in ${round.latency_s} s${waited}.${thinned}`;
  const lanes = round.clients.map((_, lane) => lane);
  const names = round.clients.map((client) => run.names[client]);
  const data = round.steps.map(([start, length, joules], step) => {
    const [name, color, width] = STEPS[step];
    const speed = (lane) => (name === "compute" ? `, at ${round.cpu_mhz[lane]} MHz` : "");
    const hovertext = lanes.map(
      (lane) => `${names[lane]} (${round.gain_db[lane]} dB)<br>${name}: ${joules[lane]} J in ${length[lane]} s${speed(lane)}`,
    );
    const bars = { type: "bar", orientation: "h", base: start, x: length, y: lanes };
    return { ...bars, name, width, marker: { color }, hovertext, hoverinfo: "text" };
  });
  for (const { name, colour, joules, until_s } of round.lasting) {
    const hovertext = lanes.map((lane) => `${names[lane]}<br>${name}: ${joules[lane]} J since its last turn`);
    const bars = { type: "bar", orientation: "h", base: 0, x: until_s };
    data.unshift({ ...bars, y: lanes, name, width: 0.12, marker: { color: colour }, hovertext, hoverinfo: "text" });
  }
  const labelled = lanes.filter((lane) => lane % Math.ceil(lanes.length / 25) === 0);
  const ticks = { tickvals: labelled, ticktext: labelled.map((lane) => names[lane]) };
  const range = [Math.max(lanes.length, 3) - 0.5, -0.5];
  const layout = {
    barmode: "overlay",
    height: 420,
    xaxis: { title: { text: "Time (s)" }, automargin: true, rangemode: "tozero" },
    yaxis: { title: { text: "Client, the strongest first" }, automargin: true, zeroline: false, range, ...ticks },
  };
  draw("timeline", { data, layout });
}

function chooseRun() {
  const run = runs[byId("run").selectedIndex];
  draw("map", run.map);
  byId("slider").max = Math.max(run.rounds.length - 1, 0);
  byId("slider").oninput = () => drawRound(run);
  drawRound(run);
}

// All places are shown before any is drawn, as the grid decides their widths.
for (const id of Object.keys(figures)) byId(id).parentElement.hidden = false;
for (const [id, figure] of Object.entries(figures)) draw(id, figure);
for (const run of runs) byId("run").add(new Option(run.name));
byId("choice").hidden = runs.length < 2;
byId("run").onchange = chooseRun;
chooseRun();
