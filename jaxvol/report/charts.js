// The charts of one series, from the paths that packing.py wrote.

const MISSING = 255;
const BOX = { width: 600, height: 220, left: 58, right: 590, top: 10, bottom: 196 };

// Text goes in as text nodes and never as markup, so any name is safe.
function element(tag, attributes = {}, ...children) {
  const node = ["svg", "path", "line", "circle", "text"].includes(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

async function unpack({ codes, scales, unit }) {
  const packed = Uint8Array.from(atob(codes), (letter) => letter.charCodeAt(0));
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  const length = bytes.length / scales.length;
  return scales.map(([low, step], track) => {
    const row = bytes.subarray(track * length, (track + 1) * length);
    if (track > 0) for (let t = 1; t < length; t++) row[t] += row[t - 1];
    return Array.from(row, (code) => (code === MISSING ? NaN : unit * Math.sinh(low + step * code)));
  });
}

function roundTicks(low, high) {
  const rough = (high - low) / 8;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const ticks = [];
  for (let i = Math.ceil(low / step); i * step <= high; i++) ticks.push(+(i * step).toPrecision(6));
  return ticks;
}

function chart(title, dates, lines, { dots = [], breaks = [] }) {
  const known = Object.values(lines).flat().filter(Number.isFinite);
  if (!known.length) return [];
  const low = known.reduce((a, b) => Math.min(a, b), 0);
  const high = known.reduce((a, b) => Math.max(a, b), 0) || (low ? 0 : 1);
  const last = Math.max(dates.length - 1, 1);
  const x = (t) => (BOX.left + ((BOX.right - BOX.left) * t) / last).toFixed(1);
  const y = (value) => (BOX.bottom - ((BOX.bottom - BOX.top) * (value - low)) / (high - low)).toFixed(1);
  const svg = element("svg", { viewBox: `0 0 ${BOX.width} ${BOX.height}`, role: "img", "aria-label": title });
  const add = (...parts) => svg.append(element(...parts));

  for (const tick of roundTicks(low, high)) {
    add("line", { class: "grid", x1: BOX.left, x2: BOX.right, y1: y(tick), y2: y(tick) });
    add("text", { x: BOX.left - 6, y: y(tick), dy: 4, "text-anchor": "end" }, tick);
  }
  for (const t of new Set([0, 1, 2, 3].map((i) => Math.round((i * (dates.length - 1)) / 3)))) {
    const anchor = t === 0 ? "start" : t === last ? "end" : "middle";
    add("line", { class: "returns", x1: x(t), x2: x(t), y1: BOX.bottom, y2: BOX.bottom + 5 });
    add("text", { x: x(t), y: BOX.height - 6, "text-anchor": anchor }, dates[t]);
  }
  for (const [style, values] of Object.entries(lines)) {
    const points = values.flatMap((value, t) => (Number.isFinite(value) ? `${x(t)},${y(value)}` : []));
    if (points.length) add("path", { class: style, d: `M${points.join("L")}` });
  }
  for (const t of breaks) add("line", { class: "break", x1: x(t), x2: x(t), y1: BOX.top, y2: BOX.bottom });
  for (const t of dots) add("circle", { class: "violation", cx: x(t), cy: y(lines.returns[t]), r: 2.5 });
  return [element("h3", {}, title), svg];
}

async function chartsOf(series, allDates, varName) {
  if (!series.paths) return [];
  const { first, violations } = series.paths;
  const [returns, volatility, limit] = await unpack(series.paths);
  const dates = allDates.slice(first, first + returns.length);
  const breaks = series.breaks.map((t) => t - first);
  const title = series.verdict ? `Returns, ${varName} (blue) and violations (red)` : "Returns";
  return [
    ...chart(title, dates, { returns, model: limit }, { dots: violations }),
    ...chart(`Volatility${breaks.length ? ", and possible breaks (dashed)" : ""}`, dates, { model: volatility }, { breaks }),
  ];
}
