// Polls /v1/status and draws it. Whatever comes from the node enters the page as a text node.

const POLL_MS = 1000;
const WINDOW_MS = 120000;
const RINGS = { p: "probation", m: "main", f: "free" };

const byId = id => document.getElementById(id);
let samples = [];
let timer;

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes))
    node.setAttribute(name, value);
  node.append(...children);
  return node;
}

const html = (tag, classes, ...children) =>
  fill(document.createElement(tag), { class: classes }, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// Leaves what has not changed in place, so that text can be selected between polls.
function show(parent, children) {
  if (parent.children.length !== children.length)
    parent.replaceChildren(...children);
  children.forEach((child, i) => {
    if (!parent.children[i].isEqualNode(child))
      parent.children[i].replaceWith(child);
  });
}

// ---- Numbers ----

function scaled(value, step, units) {
  let unit = 0;
  for (; value >= 1000 && unit < units.length - 1; unit++)
    value /= step;
  return Number(value.toPrecision(3)) + units[unit];
}

const count = value => scaled(value, 1000, ["", "k", "M", "G", "T"]);
const bytes = value => scaled(value, 1024, [" B", " KiB", " MiB", " GiB", " TiB", " PiB"]);
const bitRate = value => scaled(value, 1000, [" bit/s", " kbit/s", " Mbit/s", " Gbit/s"]);
const percent = ratio => ratio === null ? "\u2013" : `${Number((100 * ratio).toFixed(1))}%`;

function duration(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]]
    .find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.floor(seconds / size)} ${unit}`;
}

// ---- Plots ----

function roundCeiling(value) {
  const power = 10 ** Math.floor(Math.log10(Math.max(value, 2)));
  return power * [2, 4, 6, 10].find(factor => factor * power >= value);
}

// `measure` gives the value between two samples, or null if there is none.
function drawPlot(id, format, measure, fixedTop) {
  const [left, right, upper, lower] = [68, 338, 8, 118];
  const now = samples.at(-1).time;
  const span = Math.min(Math.max(now - samples[0].time, WINDOW_MS / 8), WINDOW_MS);
  const points = samples.slice(1).map((sample, i) => [sample.time, measure(samples[i], sample)]);
  const known = points.filter(([, value]) => value !== null);
  const top = fixedTop ?? roundCeiling(Math.max(0, ...known.map(([, value]) => value)));
  const x = time => right - (right - left) * (now - time) / span;
  const y = value => lower - (lower - upper) * value / top;
  const drawing = svg("svg", { viewBox: "0 0 340 138", role: "img", "aria-label": `${id} plot` });

  for (const value of [0, top / 2, top])
    drawing.append(
      svg("line", { class: "grid", x1: left, x2: right, y1: y(value), y2: y(value) }),
      svg("text", { x: left - 6, y: y(value) + 4, "text-anchor": "end" }, format(value)));
  drawing.append(
    svg("text", { x: left, y: 134 }, `${Math.round(span / 1000)} s ago`),
    svg("text", { x: right, y: 134, "text-anchor": "end" }, "now"));
  if (known.length) {
    const path = known.map(([time, value]) => `${x(time)},${y(value)}`).join("L");
    drawing.append(
      svg("path", { class: "area", d: `M${x(known[0][0])},${lower}L${path}V${lower}Z` }),
      svg("path", { class: "line", d: `M${path}h0` }));
  }

  const latest = points.at(-1)?.[1] ?? null;
  const figure = byId(id);
  figure.querySelector("b").textContent = latest === null ? "\u2013" : format(latest);
  figure.replaceChildren(figure.firstElementChild, drawing);
}

function drawPlots(status) {
  const { requests, bytes: sent } = status.traffic;
  const sample = { time: status.time_ms, ...requests, sent: sent.total };
  const previous = samples.at(-1);
  const rate = (name, factor) => (a, b) => factor * (b[name] - a[name]) * 1000 / (b.time - a.time);

  // A restart, a removed zone or a step of the clock: what came before is not comparable.
  if (previous && (sample.time <= previous.time || sample.total < previous.total))
    samples = [];
  samples = [...samples.filter(old => sample.time - old.time <= WINDOW_MS), sample];
  drawPlot("requests", value => `${count(value)}/s`, rate("total", 1));
  drawPlot("bandwidth", bitRate, rate("sent", 8));
  drawPlot("ratio", percent,
    (a, b) => b.lookups > a.lookups ? (b.hits - a.hits) / (b.lookups - a.lookups) : null, 1);
}

// ---- Disks ----

// The disk's first byte is at the top, and its segments follow clockwise.
function drawRing(disk) {
  const { map, heads, segment_count: segments } = disk.ring;
  const drawing = svg("svg", { viewBox: "-80 -80 160 160", role: "img", "aria-label": "ring" },
    svg("circle", { class: "arc free", r: 56 }));

  for (const run of map.matchAll(/p+|m+/g))
    drawing.append(svg("circle", {
      class: `arc ${RINGS[run[0][0]]}`, r: 56, pathLength: map.length,
      "stroke-dasharray": `${run[0].length} ${map.length}`,
      transform: `rotate(${360 * run.index / map.length - 90})`,
    }));
  for (const [ring, segment] of Object.entries(heads))
    if (segment !== null)
      drawing.append(svg("path", {
        class: `head ${ring}`, d: "M0,-66 l-6,-11 h12 z",
        transform: `rotate(${360 * (segment + 0.5) / segments})`,
      }, svg("title", {}, `${ring} write head: segment ${segment}`)));
  drawing.append(
    svg("text", { class: "used", y: 3, "text-anchor": "middle" },
      percent(disk.size_bytes ? disk.used_bytes / disk.size_bytes : null)),
    svg("text", { y: 19, "text-anchor": "middle" }, "used"));
  return drawing;
}

function diskCard(disk) {
  const errors = disk.errors + disk.checksum_errors;
  const facts = [
    ["State", disk.problem ? `${disk.state}: ${disk.problem}` : disk.state,
      disk.state === "active" ? "good" : "bad"],
    ["Size", `${bytes(disk.size_bytes)}, ${disk.tier.toUpperCase()}`],
    ["Records", count(disk.records)],
    ["Written", bytes(disk.written_bytes)],
    ["Laps", disk.ring.laps.toFixed(2)],
    ["Errors", count(errors), errors ? "bad" : ""],
  ];
  return html("div", "card disk", drawRing(disk), html("div", "", html("h3", "", disk.path),
    html("dl", "", ...facts.flatMap(([name, value, classes = ""]) =>
      [html("dt", "", name), html("dd", classes, value)]))));
}

// ---- Tables ----

function zoneRow({ name, hosts, traffic, origins }) {
  return html("tr", "",
    html("td", "", name),
    html("td", "long", hosts.join(", ")),
    html("td", "number", count(traffic.requests.total)),
    html("td", "number", bytes(traffic.bytes.total)),
    html("td", "number", percent(traffic.requests.hit_ratio)),
    html("td", "number", count(traffic.statuses["5xx"])),
    html("td", "long", ...origins.map(origin => html("div", "", `${origin.url} `,
      origin.up ? html("span", "good", "up") : html("span", "bad", "down")))));
}

function partRow([name, { summary }]) {
  return html("tr", "", html("td", "", name),
    html("td", "long", ...summary.map(line => html("div", "", line))));
}

function changeRow(change) {
  return html("tr", "",
    html("td", "", new Date(change.time).toLocaleTimeString()),
    html("td", "", change.token ?? change.from),
    html("td", "", `${change.action} ${change.kind ?? ""}`),
    html("td", "", change.zone ?? ""),
    html("td", "long", change.subject ?? ""));
}

// ---- The page ----

function showState(text, classes) {
  byId("state").textContent = text;
  byId("state").className = `badge ${classes}`;
}

function showSection(name, id, items, draw) {
  byId(`${name}-section`).hidden = !items?.length;
  show(byId(id), (items ?? []).map(draw));
}

function showStatus(status) {
  const node = status.hostname === undefined ? [] : [
    status.hostname, `up ${duration(status.uptime_seconds)}`, `${status.workers} workers`,
    `${bytes(status.memory_bytes)} of memory`];

  showState(status.state, status.state === "ready" ? "good" : "warn");
  byId("identity").textContent = [...node, `version ${status.version}`].join(" \u00b7 ");
  byId("zone-note").textContent = status.zone_count > status.zones.length
    ? `the busiest ${status.zones.length} of ${status.zone_count}` : "since the start";
  drawPlots(status);
  show(byId("zones"), status.zones.map(zoneRow));
  showSection("part", "parts", Object.entries(status).filter(([, part]) => part?.summary), partRow);
  showSection("disk", "disks", status.disks, diskCard);
  showSection("recent", "recent", status.recent, changeRow);
  showSection("lack", "lacks", status.lacks, text => html("li", "", text));
}

function showSignIn(wanted) {
  byId("sign-in").hidden = !wanted;
  byId("sign-out").hidden = wanted || !sessionStorage.token;
  document.querySelector("main").hidden = wanted;
}

function askForToken(refusal) {
  delete sessionStorage.token;
  clearTimeout(timer);
  samples = [];
  showState("token needed", "warn");
  byId("identity").textContent = "";
  byId("refusal").textContent = refusal;
  showSignIn(true);
  byId("token").focus();
}

async function poll() {
  const { token } = sessionStorage;
  const main = document.querySelector("main");

  try {
    const response = await fetch("v1/status", {
      headers: token ? { Authorization: `Bearer ${token}` } : {},
      signal: AbortSignal.timeout(10 * POLL_MS),
    });
    const status = await response.json();

    if (token !== sessionStorage.token)
      return;
    if (response.status === 401)
      return askForToken(token ? "That token is not known." : "");
    showStatus(status);
    showSignIn(false);
    main.classList.remove("outdated");
  } catch {
    showState("no answer", "bad");
    main.classList.add("outdated");
  }
  clearTimeout(timer);
  timer = setTimeout(poll, POLL_MS);
}

byId("sign-in").addEventListener("submit", event => {
  event.preventDefault();
  sessionStorage.token = byId("token").value.trim();
  byId("token").value = "";
  poll();
});
byId("sign-out").addEventListener("click", () => askForToken(""));
poll();
