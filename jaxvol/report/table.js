// The table of all series, its filters, and the series that is chosen.

const byId = (id) => document.getElementById(id);
const report = JSON.parse(byId("data").textContent);
// Laying out thousands of rows would make every keystroke slow.
const PAGE = 200;
const varName = `${+(100 * report.level).toPrecision(6)}% VaR`;
const labelsOf = (series) => Object.keys(series.reasons);
const count = (n) => n.toLocaleString("en");
const collator = new Intl.Collator("en", { numeric: true });

function figure(value, digits = 3) {
  if (value === null) return "–";
  return value !== 0 && Math.abs(value) < 1e-4 ? value.toExponential(digits - 1) : value.toPrecision(digits);
}

const words = (title, value, bad) => ({ title, value, bad, text: true, format: (text) => text ?? "–" });
const number = (title, value, format = figure) => ({ title, value, format });
const columns = [
  words("Series", (s) => s.name),
  words("Status", (s) => s.status, (s) => !["converged", "boundary"].includes(s.status)),
  number("Vol. now", (s) => s.now),
  number(`Vol. in ${report.horizon}`, (s) => s.ahead),
  number(varName, (s) => s.var),
  words("Backtest", (s) => s.verdict, (s) => s.verdict && s.verdict !== "pass"),
  number("Breaks", (s) => (s.verdict || s.breaks.length ? s.breaks.length : null), (n) => n ?? "–"),
  { ...words("Attention", (s) => labelsOf(s).join(", ") || null, () => true), format: (text) => text ?? "" },
  number("Persistence", (s) => s.persistence, (value) => figure(value, 4)),
  ...report.parameters.map((name, i) => number(name, (s) => s.params[i])),
  number("Returns", (s) => s.nobs, count),
];
const view = { column: null, sign: 1, filter: null, shown: PAGE, chosen: null };

function compare(a, b) {
  const [left, right] = [view.column.value(a), view.column.value(b)];
  // Missing values go last in either direction.
  if (left === null || right === null) return (left === null) - (right === null);
  return view.sign * (view.column.text ? collator.compare(left, right) : left - right);
}

function matching() {
  const query = byId("search").value.trim().toLowerCase();
  // Other words match only from their start: the ticker "GE" is also part of "converged".
  const described = (s) => ` ${s.status} ${s.verdict ?? ""} ${labelsOf(s).join(" ")}`.toLowerCase();
  const matches = (s) => s.name.toLowerCase().includes(query) || described(s).includes(` ${query}`);
  const found = report.series.filter((s) => (!view.filter || view.filter(s)) && matches(s));
  const exact = (s) => s.name.toLowerCase() === query;
  return found.sort(view.column ? compare : (a, b) => exact(b) - exact(a));
}

function rowOf(series) {
  const cells = columns.map((column, i) => {
    const text = column.format(column.value(series));
    const style = `${column.text ? "text" : ""} ${column.bad?.(series) ? "bad" : ""}`;
    return element("td", { class: style }, i ? text : element("button", { type: "button" }, text));
  });
  const row = element("tr", { class: series === view.chosen ? "chosen" : "" }, ...cells);
  row.onclick = async () => {
    document.querySelector(".chosen")?.classList.remove("chosen");
    row.classList.add("chosen");
    await choose(series);
    byId("name").scrollIntoView({ block: "nearest" });
  };
  return row;
}

function drawTable(shown = PAGE) {
  const found = matching();
  view.shown = shown;
  byId("table").tBodies[0].replaceChildren(...found.slice(0, shown).map(rowOf));
  byId("count").textContent = `${count(found.length)} of ${count(report.series.length)} series`;
  byId("more").hidden = found.length <= shown;
  if (shown === PAGE) byId("scroller").scrollTop = 0;
}

async function choose(series) {
  view.chosen = series;
  const charts = await chartsOf(series, report.dates, varName);
  if (view.chosen !== series) return;
  const facts = [series.status, `${count(series.nobs)} returns`];
  if (series.verdict) facts.push(`${series.violations} violations, ${series.expected.toFixed(1)} expected`);
  const line = (tag, texts) => element("tr", {}, ...texts.map((text) => element(tag, {}, text)));
  const estimates = report.parameters.map((name, i) =>
    line("td", [name, figure(series.params[i], 4), figure(series.errors[i])]),
  );
  byId("name").textContent = series.name;
  byId("facts").textContent = facts.join(" · ");
  byId("reasons").replaceChildren(...Object.values(series.reasons).map((text) => element("li", {}, text)));
  byId("charts").replaceChildren(...charts);
  byId("estimates").replaceChildren(line("th", ["", "Estimate", "Robust std. error"]), ...estimates);
}

function drawHeadings() {
  const headings = columns.map((column) => {
    const button = element("button", { type: "button" }, column.title);
    const heading = element("th", { class: column.text ? "text" : "", scope: "col" }, button);
    heading.onclick = () => {
      view.sign = view.column === column ? -view.sign : 1;
      view.column = column;
      for (const other of headings) other.removeAttribute("aria-sort");
      heading.setAttribute("aria-sort", view.sign > 0 ? "ascending" : "descending");
      drawTable();
    };
    return heading;
  });
  byId("table").tHead.rows[0].append(...headings);
}

function drawAttention() {
  const flagged = (s) => labelsOf(s).length > 0;
  const total = report.series.filter(flagged).length;
  byId("attention-title").textContent = `Needs attention: ${total ? `${count(total)} series` : "none"}`;
  if (!total) return;
  const labels = [...new Set(report.series.flatMap(labelsOf))].sort(collator.compare);
  const filters = [["any reason", flagged], ...labels.map((label) => [label, (s) => label in s.reasons])];
  const buttons = filters.map(([label, filter]) => {
    const text = `${label} (${count(report.series.filter(filter).length)})`;
    const button = element("button", { type: "button", "aria-pressed": false }, text);
    button.onclick = () => {
      view.filter = view.filter === filter ? null : filter;
      for (const other of buttons) other.setAttribute("aria-pressed", other === button && view.filter !== null);
      drawTable();
    };
    return button;
  });
  byId("attention").append(...buttons);
}

byId("overview").textContent =
  `${report.model} fitted to ${count(report.series.length)} series, ${report.dates[0]} to ${report.dates.at(-1)}. ` +
  "Choose a row for its charts, or a heading to sort. The table scrolls right to the parameters.";
byId("search").oninput = () => drawTable();
byId("more").onclick = () => drawTable(view.shown + 5 * PAGE);
drawHeadings();
drawAttention();
choose(report.series[0]);
drawTable();
