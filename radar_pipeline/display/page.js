// Fills the page from a view: the one inside it for a report, or the server's latest for the monitor.
const POLL_MS = 500;
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const doc = Bokeh.require("document").Document.from_json(data.document);
const {ndarray} = Bokeh.require("core/util/ndarray");
const named = (name) => doc.get_model_by_name(name);

function element(tag, content, isAlarm = false) {
  const made = document.createElement(tag);
  made.append(...[content].flat());
  made.classList.toggle("alarm", isAlarm);
  return made;
}

const numbers = (values) => values.map((value) => (Array.isArray(value) ? numbers(value) : value ?? NaN));
const image = (rows) => ndarray(numbers(rows.flat()), {dtype: "float32", shape: [rows.length, rows[0].length]});

function fill(sources) {
  for (const [name, columns] of Object.entries(sources)) {
    const entries = Object.entries(columns).map(([key, values]) => [key, key === "image" ? values.map(image) : numbers(values)]);
    named(name).data = Object.fromEntries(entries);
  }
}

function table(id, rows) {
  const cell = (text) => element("td", text, /^[A-Z ]{6,}$/.test(text));
  byId(id).replaceChildren(...rows.map((row) => element("tr", row.map(cell))));
}

function banner(text, isAlarm) {
  byId("banner").textContent = text;
  byId("banner").classList.toggle("alarm", isAlarm);
}

function markEmpty(view, {sources}) {
  const {map, echoes, positions} = view.sources;
  const phases = Object.keys(sources).filter((name) => name.startsWith("phase")).flatMap((name) => sources[name].value);
  const againstTime = {
    levels: map.x, echoes: echoes.hz, bearings: positions.azimuth, gate: sources.gate.variance, doppler: sources.doppler.value, phases,
  };
  const others = {plan: positions.x, raw: sources.raw.value, alpha: sources.alpha.value};
  for (const [name, values] of Object.entries({...againstTime, ...others})) {
    const x = name in againstTime ? (named("time").start + named("time").end) / 2 : 0;
    named(`blank ${name}`).data = values.some((value) => value !== null) ? {x: [], y: []} : {x: [x], y: [0]};
  }
}

function showBin(view) {
  const chosen = view.bins[byId("bin").value] ?? Object.values(view.bins)[0];
  if (!chosen) return;
  fill(chosen.sources);
  markEmpty(view, chosen);
  byId("caption").textContent = chosen.caption;
  named("channels").items.forEach((item, k) => (item.visible = chosen.sources[`phase${k}`].value.length > 0));
}

function show(view) {
  document.title = byId("title").textContent = view.title;
  banner(view.banner, view.alarm);
  byId("facts").replaceChildren(...view.facts.map(([name, value, bad]) => element("div", [name, element("b", value)], bad)));
  byId("notes").replaceChildren(...view.notes.map((note) => element("li", note)));
  byId("settings").textContent = view.settings;
  table("channels", view.channels);
  table("counters", view.counters);
  const select = byId("bin");
  const options = view.choices.toSorted((a, b) => a - b).map(String);
  if (options.join() !== [...select.options].map((option) => option.value).join() && document.activeElement !== select) {
    select.replaceChildren(...options.map((bin) => element("option", bin)));
    select.value = view.chosen;
  }
  fill(view.sources);
  const {x, dw, image: [pixels]} = view.sources.map;
  if (pixels) {
    const [start, end] = [x[0], x[0] + dw[0]];
    named("time").setv({start, end, reset_start: start, reset_end: end});
    named("colours").high = pixels.flat().reduce((most, value) => Math.max(most, value), 6);
  }
  const {positions} = view.sources;
  byId("bearings").hidden = positions.x.length === 0;
  byId("plan").hidden = positions.x.every((value) => value === null);
  showBin(view);
}

async function poll() {
  let view;
  try {
    view = await (await fetch(`view?bin=${picked}`, {signal: AbortSignal.timeout(10 * POLL_MS)})).json();
  } catch {
    banner("The monitor does not answer. What is shown is old.", true);
  }
  setTimeout(poll, POLL_MS);
  if (view) show(view);
}

let picked = "";
byId("bin").onchange = () => {
  picked = byId("bin").value;
  if (data.view) showBin(data.view);
};
if (data.view) show(data.view);
await Bokeh.embed.add_document_standalone(doc, document.body, data.places.map(byId));
if (!data.view) await poll();
document.body.dataset.ready = "yes";
