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

// An image is rows of numbers, or bytes in base64 that each count steps from the lowest value. A byte of 0 is no data.
function image(given) {
  if (Array.isArray(given)) return ndarray(numbers(given.flat()), {dtype: "float32", shape: [given.length, given[0].length]});
  const values = Array.from(atob(given.levels), (byte) => (byte === "\0" ? NaN : given.lowest + given.step * byte.charCodeAt(0)));
  return ndarray(values, {dtype: "float32", shape: given.shape});
}

function fill(sources) {
  for (const [name, columns] of Object.entries(sources)) {
    const entries = Object.entries(columns).map(([key, values]) => [key, key === "image" ? values.map(image) : numbers(values)]);
    const {image: images} = (named(name).data = Object.fromEntries(entries));
    if (images?.length) named(`colours ${name}`).high = images[0].reduce((most, value) => (value > most ? value : most), 12);
  }
}

// Options are left alone while the user is choosing among them.
function offer(id, options, chosen) {
  const select = byId(id);
  const isSame = options.map(([value]) => value).join() === [...select.options].map((option) => option.value).join();
  if (isSame || document.activeElement === select) return;
  select.replaceChildren(...options.map(([value, text]) => new Option(text, value)));
  select.value = chosen;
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
    levels: map.x, echoes: echoes.value, bearings: positions.azimuth, gate: sources.gate.variance, doppler: sources.doppler.value,
    phases, spectrogram: sources.spectrogram.x, outcomes: sources.outcomes.label,
  };
  const others = {plan: positions.x, raw: sources.raw.value, alpha: sources.alpha.value, "range-doppler": view.windows};
  for (const [name, values] of Object.entries({...againstTime, ...others})) {
    const x = name in againstTime ? (named("time").start + named("time").end) / 2 : 0;
    const y = name === "outcomes" ? view.outcomes[0] : 0;
    named(`blank ${name}`).data = values.some((value) => value !== null) ? {x: [], y: []} : {x: [x], y: [y]};
  }
}

function showBin(view) {
  const chosen = view.bins[byId("bin").value] ?? Object.values(view.bins)[0];
  if (!chosen) return;
  named("kinds").factors = view.outcomes.filter((name, at) => !at || chosen.sources.outcomes.label.includes(name)).reverse();
  fill(chosen.sources);
  markEmpty(view, chosen);
  byId("caption").textContent = chosen.caption;
  named("channels").items.forEach((item, k) => (item.visible = chosen.sources[`phase${k}`].value.length > 0));
}

function showWindow(view) {
  const chosen = view.maps[byId("window").value] ?? view.maps[view.window];
  byId("mapped").hidden = !chosen;
  if (!chosen) return;
  fill(chosen.sources);
  byId("window-caption").textContent = chosen.caption;
}

function show(view) {
  document.title = byId("title").textContent = view.title;
  banner(view.banner, view.alarm);
  byId("facts").replaceChildren(...view.facts.map(([name, value, bad]) => element("div", [name, element("b", value)], bad)));
  byId("notes").replaceChildren(...view.notes.map((note) => element("li", note)));
  byId("settings").textContent = view.settings;
  table("channels", view.channels);
  table("counters", view.counters);
  byId("reasons").replaceChildren(...view.reasons.map((reason) => element("li", reason)));
  byId("reasons-title").hidden = view.reasons.length === 0;
  for (const model of doc.all_models) if (model.tags?.[0] in view.labels) model.axis_label = view.labels[model.tags[0]];
  offer("bin", view.choices, view.chosen);
  offer("window", view.windows.map((name) => [name, name]), view.window);
  fill(view.sources);
  const {map: {x, dw}, positions, tracks, truth} = view.sources;
  if (x.length) {
    const [start, end] = [x[0], x[0] + dw[0]];
    named("time").setv({start, end, reset_start: start, reset_end: end});
  }
  byId("all-bins").hidden = view.choices.length < 2 || view.steps === 1;
  byId("plan").hidden = positions.x.every((value) => value === null);
  byId("bearings").hidden = positions.x.length === 0 || (view.steps === 1 && !byId("plan").hidden);
  [tracks, tracks, truth].forEach((source, at) => (named("drawn").items[2 + at].visible = source.xs.length > 0));
  showWindow(view);
  showBin(view);
}

async function poll() {
  let view;
  try {
    view = await (await fetch(`view?${new URLSearchParams(picked)}`, {signal: AbortSignal.timeout(10 * POLL_MS)})).json();
  } catch {
    banner("The monitor does not answer. What is shown is old.", true);
  }
  setTimeout(poll, POLL_MS);
  if (view) show(view);
}

const picked = {};
for (const [id, showChoice] of Object.entries({bin: showBin, window: showWindow})) {
  byId(id).onchange = () => {
    picked[id] = byId(id).value;
    if (data.view) showChoice(data.view);
  };
}
if (data.view) show(data.view);
await Bokeh.embed.add_document_standalone(doc, document.body, data.places.map(byId));
if (!data.view) await poll();
document.body.dataset.ready = "yes";
