// Callers' text enters the page as text nodes only, never as markup.
"use strict";

const REFRESH_MS = 3000;
const PATIENCE_MS = 10000;
const SVG = "http://www.w3.org/2000/svg";
const NONE = "–";

let shown;

const byId = (id) => document.getElementById(id);
const count = (number) => number.toLocaleString("en-US");
const percent = (fraction) => (Number.isFinite(fraction) ? `${+(fraction * 100).toFixed(1)}%` : NONE);
const pill = (text, kind = text) => element("span", `pill ${kind}`, text);

function duration(seconds) {
  const units = [["d", 86400], ["h", 3600], ["min", 60], ["s", 1], ["ms", 0.001]];
  const [name, size] = units.find(([, size]) => seconds >= 2 * size) ?? units.at(-1);
  const amount = seconds / size;
  return seconds ? `${+amount.toFixed(amount < 10 ? 1 : 0)} ${name}` : "0 s";
}

function size(bytes) {
  const [name, unit] = bytes < 2 ** 20 ? ["KiB", 2 ** 10] : ["MiB", 2 ** 20];
  return `${+(bytes / unit).toFixed(1)} ${name}`;
}

function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

function shape(tag, attributes, text = "") {
  const node = document.createElementNS(SVG, tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

function table(id, rows, whenEmpty) {
  const row = (cells) => element("tr", "", ...cells.map((cell) => element("td", "", cell)));
  byId(id).replaceChildren(...rows.map(row));
  if (rows.length === 0) byId(id).appendChild(row([whenEmpty])).firstChild.colSpan = 6;
}

// `points` are [seconds ago, value]. A value that is not a number leaves a gap.
function chart(id, points, span, most, label) {
  const svg = byId(id);
  const { width, height } = svg.getBoundingClientRect();
  const [left, right, top, bottom] = [52, width - 4, 8, height - 20];
  const x = (ago) => right - (ago / span) * (right - left);
  const y = (value) => bottom - (value / most) * (bottom - top);

  const parts = [0, most / 2, most].flatMap((value) => [
    shape("line", { x1: left, x2: right, y1: y(value), y2: y(value) }),
    shape("text", { x: left - 8, y: y(value) + 4, "text-anchor": "end" }, label(value)),
  ]);
  for (const [ago, anchor] of [[span, "start"], [span / 2, "middle"], [0, "end"]]) {
    const text = ago ? `${duration(ago)} ago` : "now";
    parts.push(shape("text", { x: x(ago), y: height - 4, "text-anchor": anchor }, text));
  }

  const runs = [[]];
  for (const [ago, value] of points) {
    if (Number.isFinite(value)) runs.at(-1).push([x(ago), y(value)]);
    else runs.push([]);
  }
  for (const run of runs.filter((run) => run.length > 0)) {
    const [[first], [cx, cy]] = [run[0], run.at(-1)];
    parts.push(
      shape("path", { class: "area", d: `M${first},${bottom}L${run.join("L")}V${bottom}Z` }),
      shape("path", { class: "curve", d: `M${run.join("L")}` }),
      shape("circle", { cx, cy, r: 2.5 }),
    );
  }
  svg.replaceChildren(...parts);
}

function charts({ history }) {
  const span = Math.max(history[0].ago_s, 30);
  const rates = history.slice(1).map((point, before) => {
    // The last point is the present, which may be only a call or two after the one before.
    const from = history[point === history.at(-1) ? Math.max(before - 1, 0) : before];
    const [hits, misses] = [point.hits - from.hits, point.misses - from.misses];
    return [point.ago_s, hits / (hits + misses)];
  });
  chart("rate-chart", rates, span, 1, percent);

  const saved = Math.max(history.at(-1).saved_s, 0.01);
  const unit = [86400, 3600, 60, 1].find((unit) => saved >= 2 * unit) ?? 0.001;
  const step = 2 * unit * 10 ** Math.floor(Math.log10(saved / unit / 2));
  const totals = history.map((point) => [point.ago_s, point.saved_s]);
  chart("saved-chart", totals, span, Math.ceil(saved / step) * step, duration);
}

function header({ version, upstream, ttl_s, uptime_s, cache }) {
  const facts = [version, `backend ${upstream}`, `TTL ${duration(ttl_s)}`, `up ${duration(uptime_s)}`];
  byId("about").textContent = facts.join("  ·  ");
  const states = [
    cache.enabled ? pill("caching", "good") : pill("cache switched off", "warning"),
    cache.breaker_open && pill("backend failing: breaker open", "bad"),
    cache.redis_up === false && pill("Redis is down", "bad"),
    cache.persisting === false && pill("not saving to the file", "warning"),
    cache.semantic.model === "missing" && pill("no model: exact matches only", "warning"),
  ];
  byId("state").replaceChildren(...states.filter(Boolean));
}

function tiles({ cache, max }) {
  const tile = ([name, value, note]) =>
    element("div", "card", element("span", "", name), element("strong", "", value), element("span", "", note));
  const reads = cache.hits + cache.misses;
  const all = [
    ["Hit rate", percent(cache.hits / reads), `${count(cache.hits)} of ${count(reads)} reads`],
    ["Time saved", duration(cache.total_saved_ms / 1000), `${duration(cache.avg_saved_ms / 1000)} a hit`],
    ["Backend calls saved", count(cache.backend_calls_saved), `net of ${count(cache.replays)} replays; ${count(cache.backend_calls)} made, ${count(cache.backend_failures)} failed`],
    ["Entries", count(cache.entries), `of ${count(max)}, ${size(cache.bytes)}`],
    ["Invalidated", count(cache.invalidations), `${count(cache.evictions)} more evicted`],
  ];
  if (cache.hits_by_tier.near + cache.near_checks > 0) {
    const checks = `recall ${cache.near_recall?.toFixed(4)} in ${count(cache.near_checks)} checks`;
    all.push(["Near hits", count(cache.hits_by_tier.near), cache.near_recall === null ? "none checked yet" : checks]);
  }
  byId("tiles").replaceChildren(...all.map(tile));
}

function counts({ cache }) {
  const kinds = { by_method: "", by_tool: "tool ", by_namespace: "namespace " };
  const names = Object.entries(kinds).flatMap(([member, kind]) =>
    Object.entries(cache[member]).map(([name, calls]) =>
      ({ name: kind + name, saved_ms: cache[`saved_ms_${member}`][name], ...calls })));
  const total = ({ hits, misses, bypassed }) => hits + misses + bypassed;
  const row = ({ name, hits, misses, bypassed, saved_ms }) =>
    [name, ...[hits, misses, bypassed].map(count), percent(hits / (hits + misses)), duration(saved_ms / 1000)];
  table("names", names.sort((a, b) => total(b) - total(a)).map(row), "No calls yet.");

  const tiers = {
    ...cache.hits_by_tier,
    miss: cache.misses - cache.collapsed,
    collapsed: cache.collapsed,
    bypass: cache.bypassed,
  };
  table("tiers", Object.entries(tiers).map(([tier, calls]) => [pill(tier), count(calls)]));

  const { mode, model, mean_overlap } = cache.semantic;
  table("semantic", [
    ["Mode", mode === "off" ? mode : `${mode}, model ${model}`],
    ["Audited", count(cache.audits)],
    ["Failed their audit", count(cache.audits_failed)],
    ["Mean overlap", percent(mean_overlap)],
    ["Guard rejections", count(cache.guard_rejections)],
    ["Shadow hits", count(cache.shadow_hits)],
  ]);
}

function recent({ recent }) {
  const row = ({ ago_s, name, text, outcome, why, similarity, saved_s }) => [
    ago_s < 2 ? "now" : `${duration(ago_s)} ago`,
    name,
    element("span", "given", text),
    pill(outcome),
    similarity === null ? why : `${why} (${similarity.toFixed(3)})`,
    saved_s ? duration(saved_s) : "",
  ];
  table("recent", recent.map(row), "No calls yet.");
}

async function refresh() {
  try {
    // fetch refuses a relative URL on a page whose own address has a user name in it.
    const url = new URL("status/data.json", location.origin + location.pathname);
    const response = await fetch(url, { signal: AbortSignal.timeout(PATIENCE_MS) });
    if (!response.ok) throw new Error(`HTTP ${response.status}`);
    shown = await response.json();
    for (const draw of [header, tiles, counts, recent, charts]) draw(shown);
    document.body.className = "";
  } catch (error) {
    byId("state").replaceChildren(pill(`no data from the sidecar: ${error.message}`, "bad"));
    document.body.className = "stale";
  }
}

async function keepFresh() {
  // Redrawing would undo a selection that is about to be copied.
  if (!shown || (!document.hidden && getSelection().isCollapsed)) await refresh();
  setTimeout(keepFresh, REFRESH_MS);
}

addEventListener("resize", () => shown && charts(shown));
keepFresh();
