// Line charts with round ticks, and a readout for the pointer, a finger or the arrow keys.

const MARGIN = { right: 8, top: 6, bottom: 18 };
const DAY = 24 * 60 * MINUTE;

function roundTicks(low, high, most) {
  const rough = (high - low) / most;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const ticks = [];
  for (let i = Math.ceil(low / step); i * step <= high; i++) ticks.push(i * step);
  return Object.assign(ticks, { digits: Math.max(-Math.floor(Math.log10(step) + 1e-9), 0) });
}

// Returns [time, label] at the starts of years or months, on Mondays or days, or on whole hours.
function timeTicks(first, last, most) {
  if (!report.times) return roundTicks(first, last, most).filter(Number.isInteger).map((row) => [row, count(row)]);
  const rough = (last - first) / most;
  const ticks = [];
  if (rough > 14 * DAY) {
    const months = [1, 2, 3, 6, 12, 24, 60, 120, 240, 600, 1200].find((n) => n * 30.4 * DAY >= rough) ?? 6000;
    const year = new Date(first).getUTCFullYear();
    for (let month = Math.floor((12 * year) / months) * months; ; month += months) {
      const time = Date.UTC(Math.floor(month / 12), month % 12);
      if (time > last) return ticks;
      if (time >= first) ticks.push([time, month % 12 ? MONTHS[month % 12] : month / 12]);
    }
  }
  const step = DAY * [1 / 24, 1 / 8, 1 / 4, 1 / 2, 1, 2, 7, 14].find((days) => days * DAY >= rough);
  const monday = 4 * DAY;
  for (let time = monday + Math.ceil((first - monday) / step) * step; time <= last; time += step) {
    const date = new Date(time);
    ticks.push([time, time % DAY ? clock(date) : `${date.getUTCDate()} ${MONTHS[date.getUTCMonth()]}`]);
  }
  return ticks;
}

// `lines` have a style and their `values`, one for each of the `times`. `describe` words a position.
function draw(svg, width, { height, times, lines, unit, dots = [], verticals = [], reference = null }) {
  const known = [...lines.flatMap((line) => line.values), reference].filter(Number.isFinite);
  const low = known.reduce((a, b) => Math.min(a, b), 0);
  const high = 1.04 * known.reduce((a, b) => Math.max(a, b), 0) || (low ? 0 : 1);
  const ticks = roundTicks(low, high, Math.max(Math.floor(height / 26), 3));
  const labels = ticks.map((tick) => number(tick, ticks.digits, { exact: true }) + unit);
  const box = { left: 10 + 6.5 * Math.max(...labels.map((text) => text.length)), right: width - MARGIN.right, bottom: height - MARGIN.bottom };
  const span = times.at(-1) - times[0] || 1;
  const x = (time) => +(box.left + ((box.right - box.left) * (time - times[0])) / span).toFixed(1);
  const y = (value) => +(box.bottom - ((box.bottom - MARGIN.top) * (value - low)) / (high - low)).toFixed(1);
  const add = (...parts) => svg.appendChild(element(...parts));
  const upright = (style, at, top = MARGIN.top) => add("line", { class: style, x1: at, x2: at, y1: top, y2: box.bottom });
  const level = (style, value) => add("line", { class: style, x1: box.left, x2: box.right, y1: y(value), y2: y(value) });

  svg.setAttribute("viewBox", `0 0 ${width} ${height}`);
  svg.replaceChildren();
  ticks.forEach((tick, i) => {
    level("grid", tick);
    add("text", { x: box.left - 5, y: y(tick), dy: 4, "text-anchor": "end" }, labels[i]);
  });
  for (const [time, label] of timeTicks(times[0], times[0] + span, Math.max((box.right - box.left) / 52, 2))) {
    upright("grid", x(time));
    add("text", { class: "date", x: x(time), y: height - 4, "text-anchor": x(time) > width - 18 ? "end" : "middle" }, label);
  }
  if (Number.isFinite(reference)) level("reference", reference);
  for (const time of verticals) upright("break", x(time));
  for (const { style, values } of lines) {
    const points = values.flatMap((value, i) => (Number.isFinite(value) ? `${x(times[i])},${y(value)}` : []));
    if (points.length) add("path", { class: style, d: `M${points.join("L")}` });
  }
  for (const [style, i, value] of dots) add("circle", { class: style, cx: x(times[i]), cy: y(value), r: 3 });
  return { positions: times.map(x), cursor: upright("cursor", -10) };
}

function chart(title, options) {
  const { times, describe, legend } = options;
  const svg = element("svg", { "aria-hidden": true });
  const readout = element("p", { class: "readout", "aria-live": "polite" }, legend);
  const label = `${title}. The left and right arrow keys read it out.`;
  const figure = element("div", { class: "chart", tabindex: 0, role: "group", "aria-label": label }, svg, readout);
  let [drawn, width, chosen] = [null, 0, null];

  function show(i) {
    chosen = i;
    readout.textContent = i === null ? legend : describe(i);
    for (const end of ["x1", "x2"]) drawn?.cursor.setAttribute(end, i === null ? -10 : drawn.positions[i]);
  }
  figure.onpointermove = figure.onpointerdown = (event) => {
    const at = event.clientX - svg.getBoundingClientRect().left;
    const distances = drawn.positions.map((position) => Math.abs(position - at));
    show(distances.reduce((best, distance, i) => (distance <= distances[best] ? i : best), 0));
  };
  // A finger that lifts has not left: its reading stays.
  figure.onpointerleave = (event) => event.pointerType === "mouse" && show(null);
  figure.onblur = () => show(null);
  figure.onkeydown = (event) => {
    const step = { ArrowLeft: -1, ArrowRight: 1, Home: -Infinity, End: Infinity }[event.key];
    if (!step) return;
    event.preventDefault();
    show(Math.max(0, Math.min(times.length - 1, (chosen ?? times.length) + step * (event.shiftKey ? 20 : 1))));
  };
  // Drawn at its true width, so that labels keep their size on a phone.
  const redraw = () => {
    if (figure.clientWidth && figure.clientWidth !== width) drawn = draw(svg, (width = figure.clientWidth), options);
  };
  svg.style.maxHeight = svg.style.minHeight = `${options.height}px`;
  new ResizeObserver(redraw).observe(figure);
  return figure;
}

const reading = (track, i, unit = "%") => number(track[i], track.places, { exact: true }) + unit;

// The past volatility, and then the forecast at the usual spacing of the rows.
function volatilityChart(title, rows, past, ahead, options) {
  const forecast = ahead.filter(Number.isFinite);
  const times = rows.map(timeOf);
  const earlier = Math.max(times.length - 21, 0);
  const spacing = (times.at(-1) - times[earlier]) / (times.length - 1 - earlier) || 1;
  const future = forecast.map((_, step) => times.at(-1) + (step + 1) * spacing);
  const joined = [...past.slice(0, -1).map(() => NaN), past.at(-1), ...forecast];
  const describe = (i) => {
    if (i < rows.length) return `${dateOf(rows[i])}: ${reading(past, i)}`;
    const steps = i - rows.length + 1;
    return `Forecast, ${steps} ${period}${steps > 1 ? "s" : ""} ahead: ${reading(ahead, steps - 1)}`;
  };
  const lines = [{ style: "model", values: past }, { style: "forecast", values: joined }];
  const dots = forecast.length ? [["now", rows.length, forecast[0]]] : [];
  return chart(title, { times: [...times, ...future], lines, dots, describe, unit: "%", ...options });
}

function backtestChart(rows, returns, limit, breaches, { height, unit }) {
  const tested = limit.some(Number.isFinite);
  const describe = (i) =>
    `${dateOf(rows[i])}: return ${reading(returns, i, unit)}` +
    (Number.isFinite(limit[i]) ? `, VaR ${reading(limit, i, unit)}${breaches.includes(i) ? ", a breach" : ""}` : "");
  return chart("Returns and their VaR", {
    height,
    unit,
    describe,
    times: rows.map(timeOf),
    lines: [{ style: "returns", values: returns }, { style: "model", values: limit }],
    dots: breaches.map((i) => ["breach", i, returns[i]]),
    legend: tested ? `Returns, the 1-${period} VaR (blue) and its breaches (red)` : "Returns",
  });
}

async function drawFirstScreen() {
  const [history, now] = await unpack(report.universe);
  const first = Math.max(history.findIndex(Number.isFinite), 0);
  const past = Object.assign(history.slice(first), { places: history.places });
  const options = { height: 96, reference: now[0], legend: "The median series, and its level now (dotted)" };
  byId("universe-chart").append(volatilityChart("Volatility of the universe", past.map((_, i) => first + i), past, now, options));
  if (!report.portfolio?.paths) return;
  const { paths, money } = report.portfolio;
  const [returns, limit, rows] = await unpack(paths);
  byId("portfolio-chart").append(backtestChart(rows, returns, limit, paths.breaches, { height: 76, unit: money ? "" : "%" }));
}
