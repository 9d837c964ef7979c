// The table of all series: sorting, filtering, printing and the download.

// Laying out thousands of rows would make every keystroke slow.
const PAGE = 200;
const collator = new Intl.Collator("en", { numeric: true });
const inOrder = report.order.map((i) => report.series[i]);
const labelsOf = (s) => s.concerns.map(([kind]) => kinds[kind].label).join(", ");
const lastDate = (s) => (s.last_row < 0 ? null : s.last_row);
const concernsText = (s) => s.concerns.map(concernText).join("; ");

function concernCell(s) {
  const labels = s.concerns.map(([kind], i) => [i ? ", " : "", element("span", { class: styleOf(kind) }, kinds[kind].label)]);
  return element("span", { title: concernsText(s) }, ...labels.flat());
}

function backtestCell(s) {
  if (!s.tested) return MISSING;
  const counts = `${count(s.violations)} vs ${number(s.expected, 1, { exact: true })}`;
  return element("span", { class: s.traffic_light === "red" ? "bad" : "" }, `${counts}, ${s.verdict}`);
}

function nameCell(s) {
  const beneath = element("div", { class: "beneath" }, concernCell(s));
  return element("div", {}, element("button", { type: "button", class: "name", title: s.name }, s.name), beneath);
}

// A `medium` column is hidden on a phone, and a `wide` one on a tablet too. The sheet has them all.
const figure = (title, key, format, style = "") => ({ title, value: (s) => s[key], show: (s) => format(s[key]), style });
const rank = new Map(inOrder.map((s, i) => [s, i]));
const columns = [
  { title: "Series", value: (s) => s.name, show: nameCell, style: "", first: 1 },
  { title: "Concerns", value: (s) => rank.get(s), show: concernCell, style: "text medium", first: 1 },
  figure("Volatility a year", "volatility", percent),
  figure("Change, points", "change", (value) => number(value, 1, { signed: true, exact: true }), "medium"),
  figure("Times its usual", "ratio", (value) => number(value, 1, { exact: true }), "medium wide"),
  ...[1, riskHorizon].flatMap((steps) => [
    { ...figure(`${steps}-${period} VaR`, `var${steps}`, tail), first: 1 },
    { ...figure(`${steps}-${period} ES`, `es${steps}`, tail, "medium wide"), first: 1 },
  ]),
  ...(report.portfolio ? [figure("Share of risk", "share", percent, "medium")] : []),
  { title: "Backtest: breaches vs expected", value: (s) => (s.tested ? s.violations / s.expected : null), show: backtestCell, style: "medium" },
  { title: "Last priced", value: lastDate, show: (s) => (s.last_row < 0 ? MISSING : dateOf(s.last_row)), style: "medium wide", first: 1 },
];
const filters = {
  all: ["All series", () => true],
  held: ["Holdings", (s) => s.weight !== undefined],
  untrusted: ["Not to be trusted", isUntrusted],
  ...Object.fromEntries(Object.entries(kinds).map(([name, { label }]) => [name, [label, (s) => s.concerns.some(([kind]) => kind === name)]])),
};
const view = { column: null, sign: 1, shown: PAGE, printing: false, rows: [] };

function compare(a, b) {
  const [left, right] = [view.column.value(a) ?? null, view.column.value(b) ?? null];
  // Missing values go last in either direction.
  if (left === null || right === null) return (left === null) - (right === null);
  return view.sign * (typeof left === "string" ? collator.compare(left, right) : left - right);
}

function matching() {
  const query = byId("search").value.trim().toLowerCase();
  // A concern matches only from a word's start: the ticker "GE" is also part of "converged".
  const matches = (s) => s.name.toLowerCase().includes(query) || (query.length > 2 && ` ${labelsOf(s)}`.toLowerCase().includes(` ${query}`));
  const [, passes] = filters[byId("filter").value];
  const exact = (s) => s.name.toLowerCase() === query;
  return inOrder.filter((s) => passes(s) && matches(s)).sort(view.column ? compare : (a, b) => exact(b) - exact(a));
}

function rowOf(series) {
  const cells = columns.map((column, i) => element(i ? "td" : "th", i ? { class: column.style } : { scope: "row" }, column.show(series)));
  const row = element("tr", { class: isUntrusted(series) ? "untrusted" : "" }, ...cells);
  row.onclick = () => open(series, view.rows);
  return row;
}

function drawTable(shown = PAGE) {
  Object.assign(view, { shown, rows: matching() });
  const body = document.createDocumentFragment();
  for (const series of view.printing ? view.rows : view.rows.slice(0, shown)) body.append(rowOf(series));
  byId("table").tBodies[0].replaceChildren(body);
  byId("count").textContent = `${count(view.rows.length)} of ${count(inOrder.length)} series`;
  byId("more").hidden = view.rows.length <= shown;
}

function drawHeadings() {
  const headings = columns.map((column) => {
    const heading = element("th", { class: column.style, scope: "col" }, element("button", { type: "button" }, column.title));
    heading.onclick = () => {
      // The first press puts the worst on top.
      Object.assign(view, { column, sign: view.column === column ? -view.sign : (column.first ?? -1) });
      for (const other of headings) other.removeAttribute("aria-sort");
      heading.setAttribute("aria-sort", view.sign > 0 ? "ascending" : "descending");
      drawTable();
    };
    return heading;
  });
  byId("table").tHead.rows[0].append(...headings);
}

function drawFilters() {
  for (const [value, [label, passes]] of Object.entries(filters)) {
    const total = inOrder.filter(passes).length;
    if (total) byId("filter").append(element("option", { value }, `${label} (${count(total)})`));
  }
}

function download() {
  const isoDate = (row) => (report.times ? new Date(timeOf(row)).toISOString().slice(0, 16).replace("T00:00", "") : report.labels[row]);
  const copied = (keys) => keys.map((key) => [key, (s) => s[key]]);
  const fields = [
    ["series", (s) => s.csv_name ?? s.name],
    ["origin", (s) => (s.last_row < 0 ? null : isoDate(s.last_row))],
    ["trusted", (s) => !isUntrusted(s)],
    ["concerns", concernsText],
    ["annualised_volatility_pct", (s) => s.volatility],
    ["previous_volatility_pct", (s) => s.previous],
    ["usual_volatility_pct", (s) => s.median],
    ["level", () => report.level],
    ...[1, riskHorizon].flatMap((steps) => ["var", "es"].map((name) => [`${name}_${steps}${period}_pct`, (s) => s[name + steps]])),
    ...(report.portfolio ? [[`weight_${report.portfolio.money ? "money" : "pct"}`, (s) => s.weight], ["risk_share_pct", (s) => s.share]] : []),
    ...copied(["tested", "violations", "expected", "kupiec_pvalue", "independence_pvalue", "traffic_light", "verdict"]),
    ["breaks", (s) => s.breaks.map(isoDate).join(" ")],
    ...copied(["status", "flags", "nobs", "persistence"]),
    ...report.parameters.map((name, i) => [name, (s) => s.params[i]]),
  ];
  const cell = (value) => (/[",]/.test(value ?? "") ? `"${value.replaceAll('"', '""')}"` : (value ?? ""));
  const lines = [fields.map(([name]) => name), ...view.rows.map((s) => fields.map(([, value]) => value(s)))];
  // The byte-order mark tells Excel that the names are UTF-8.
  const file = new Blob(["\ufeff", ...lines.map((line) => `${line.map(cell).join(",")}\r\n`)], { type: "text/csv" });
  element("a", { href: URL.createObjectURL(file), download: `risk-${String(isoDate((report.times ?? report.labels).length - 1)).slice(0, 10)}.csv` }).click();
}

function setPrinting(printing) {
  if (printing === view.printing) return;
  view.printing = printing;
  drawTable(view.shown);
}

document.addEventListener("click", ({ target: { dataset } }) => {
  if (dataset.series) open(report.series[dataset.series], inOrder);
  if (!dataset.filter) return;
  [byId("filter").value, byId("search").value] = [dataset.filter, ""];
  drawTable();
  byId("all").focus({ preventScroll: true });
  byId("all").scrollIntoView();
});
addEventListener("beforeprint", () => setPrinting(true));
addEventListener("afterprint", () => setPrinting(false));
matchMedia("print").addEventListener("change", (event) => setPrinting(event.matches));
byId("search").oninput = byId("filter").onchange = () => drawTable();
byId("download").onclick = download;
byId("more").onclick = () => {
  const before = view.shown;
  drawTable(before + 5 * PAGE);
  byId("table").tBodies[0].rows[before].querySelector("button").focus();
};
drawHeadings();
drawFilters();
drawTable();
await drawFirstScreen();
