// The page's data, and how figures, dates and elements are made from them.

const byId = (id) => document.getElementById(id);
const report = JSON.parse(byId("data").textContent);
const { period, riskHorizon, kinds } = report;
const MISSING = "–";
const MINUTE = 60_000;
const confidence = `${+(100 * (1 - report.level)).toPrecision(6)}%`;

// Text goes in as text nodes and never as markup, so any name is safe.
function element(tag, attributes = {}, ...children) {
  const node = ["svg", "path", "line", "circle", "text"].includes(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

const formats = new Map();

// A figure that would show as zero gets more digits, unless it is `exact`.
function number(value, digits = 0, { signed = false, exact = false } = {}) {
  if (!Number.isFinite(value)) return MISSING;
  if (!exact && value !== 0 && Math.abs(value) < 10 ** (1 - digits)) {
    digits = Math.min(1 - Math.floor(Math.log10(Math.abs(value))), digits + 3);
  }
  if (!formats.has(digits)) {
    formats.set(digits, new Intl.NumberFormat("en", { minimumFractionDigits: digits, maximumFractionDigits: digits }));
  }
  const text = formats.get(digits).format(Math.abs(value));
  return /[1-9]/.test(text) ? (value < 0 ? "−" : signed ? "+" : "") + text : text;
}

const count = (value) => number(value, 0, { exact: true });
const percent = (value, digits = 1, options = {}) => number(value, digits, options) + (Number.isFinite(value) ? "%" : "");
const tail = (value) => percent(value, 2);

// Rows lie on the time axis at their dates, or else at their numbers.
const timeOf = (row) => (report.times ? report.times[row] * MINUTE : row);
const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");
const clock = (date) => date.toISOString().slice(11, 16);

function dateOf(row) {
  if (!report.times) return `row ${report.labels[row]}`;
  const date = new Date(timeOf(row));
  const day = `${date.getUTCDate()} ${MONTHS[date.getUTCMonth()]} ${date.getUTCFullYear()}`;
  return clock(date) === "00:00" ? day : `${day} ${clock(date)}`;
}

const isUntrusted = (series) => series.concerns.some(([kind]) => kinds[kind].fault);
const styleOf = (kind) => (kinds[kind].fault ? "bad" : ["high", "rise", "breach"].includes(kind) ? "alarm" : "");
const concernText = ([kind, detail]) => (detail ? `${kinds[kind].label} (${detail})` : kinds[kind].label);
const hasFailed = (series) => !["pass", "untested"].includes(series.verdict);

// Returns the tracks of packing.py, each with the `places` to which it was rounded.
async function unpack({ codes, lengths, places }) {
  const packed = Uint8Array.from(atob(codes), (letter) => letter.charCodeAt(0));
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  const total = bytes.length / 4;
  let at = 0;
  return lengths.map((length, track) => {
    let whole = 0;
    const values = Array.from({ length }, () => {
      const code = [3, 2, 1, 0].reduce((sum, plane) => 256 * sum + bytes[plane * total + at], 0);
      at += 1;
      if (code === 0) return NaN;
      whole += code % 2 ? (code - 1) / 2 : -code / 2;
      return whole / 10 ** places[track];
    });
    return Object.assign(values, { places: Math.max(places[track], 0) });
  });
}
