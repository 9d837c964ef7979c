// One series' sheet: its risk, charts, backtest, breaks and concerns, and last its parameters.

const RECENT_POINTS = 60;
const VERDICTS = {
  pass: "It passes",
  untested: "There are too few to judge",
  "too many": "It fails: too many breaches, so the VaR is too small",
  "too few": "It fails: too few breaches, so the VaR is too large",
  clustered: "It fails: the breaches cluster",
};
const sheet = { series: null, list: [] };
const significant = (value, digits) => (value === null ? MISSING : String(+value.toPrecision(digits)).replace(/^-/, "−"));
const pValue = (value) => (value < 0.001 ? "under 0.001" : number(value, 3, { exact: true }));
const note = (text) => element("p", { class: "note" }, text);
const section = (title, ...content) => element("section", {}, element("h3", {}, title), ...content);

function tilesOf(s) {
  const tile = (label, text, remark = "") =>
    element("div", {}, element("dt", {}, label), element("dd", {}, element("b", { class: "figure" }, text), note(remark)));
  const change = s.change === null ? "" : `${number(s.change, 1, { signed: true, exact: true })} points; `;
  // A large log return is far from the change of price that it stands for.
  const loss = (label, value) => tile(label, tail(value), report.log && value < -10 ? `in logs; ${percent(100 * Math.expm1(value / 100))} in price` : "");
  const tails = [1, riskHorizon].flatMap((steps) => [
    loss(`${steps}-${period} VaR (${confidence})`, s[`var${steps}`]),
    loss(`${steps}-${period} ES`, s[`es${steps}`]),
  ]);
  const volatility = tile("Volatility a year", percent(s.volatility), `${change}usually ${percent(s.median)}`);
  return element("dl", { class: "tiles" }, volatility, ...tails);
}

function backtestText(s) {
  if (!s.tested) return "The series is too short to test out of sample.";
  return (
    `${count(s.violations)} ${s.violations === 1 ? "breach" : "breaches"} in ${count(s.tested)} ${period}s, against ` +
    `${number(s.expected, 1)} expected. ${VERDICTS[s.verdict]}. Basel zone ${s.traffic_light}; p-values ` +
    `${pValue(s.kupiec_pvalue)} (number) and ${s.independence_pvalue === null ? MISSING : pValue(s.independence_pvalue)} (independence).`
  );
}

async function chartsOf(s) {
  if (!s.paths) return [];
  const [volatility, forecast, returns, limit, rows] = await unpack(s.paths);
  const backtest = backtestChart(rows.slice(-returns.length), returns, limit, s.paths.breaches, { height: 170, unit: "%" });
  const tested = section("Backtest, out of sample", element("p", { class: hasFailed(s) ? "bad" : "" }, backtestText(s)), backtest);
  if (!volatility.some(Number.isFinite)) return [tested];
  const recent = Object.assign(volatility.slice(-RECENT_POINTS), { places: volatility.places });
  const ahead = `${percent(s.ahead)} in ${forecast.length} ${period}${forecast.length > 1 ? "s" : ""}`;
  const longRun = s.long_run === null ? "no long-run level" : `${percent(s.long_run)} in the long run`;
  const legend = s.ahead === null ? "There is no forecast" : `Forecast (orange): ${ahead}, ${longRun}`;
  const near = volatilityChart("Recent volatility and its forecast", rows.slice(-RECENT_POINTS), recent, forecast, { height: 170, legend });
  const whole = volatilityChart("Volatility over the whole history", rows, volatility, forecast.slice(0, 0), {
    height: 170,
    reference: s.median,
    verticals: s.breaks.map(timeOf),
    legend: `Its usual level (dotted)${s.breaks.length ? " and breaks (dashed)" : ""}`,
  });
  const breaks = s.breaks.length ? `The variance seems to have changed after ${s.breaks.map(dateOf).join(", ")}.` : "None was found.";
  const pair = element("div", { class: "columns" }, section("Volatility and its forecast", near), section("The whole history", whole));
  return [pair, tested, section("Breaks", element("p", {}, breaks))];
}

function concernsOf(s) {
  const items = s.concerns.map(([kind, detail]) => {
    const { label, meaning } = kinds[kind];
    return element("li", {}, element("b", { class: styleOf(kind) }, label), `${label.endsWith("?") ? "" : detail ? ":" : "."} ${detail && `${detail}.`} ${meaning}`);
  });
  return section("Flags and concerns", items.length ? element("ul", { id: "concerns" }, ...items) : element("p", {}, "None."));
}

function estimatesOf(s) {
  const line = (tag, texts) => element("tr", {}, ...texts.map((text) => element(tag, {}, text)));
  const rows = report.parameters.map((name, i) => line("td", [name, significant(s.params[i], 4), significant(s.errors[i], 3)]));
  const halfLife = s.half_life === null ? "" : `, half-life ${number(s.half_life, 1)} ${period}s`;
  const facts = `Status ${s.status}, ${count(s.nobs)} returns, persistence ${significant(s.persistence, 4)}${halfLife}. In the units of the data.`;
  const table = element("table", { id: "estimates" }, line("th", ["", "Estimate", "Robust standard error"]), ...rows);
  return section("Parameters", note(facts), table);
}

async function open(series, list = sheet.list) {
  Object.assign(sheet, { series, list });
  const charts = await chartsOf(series);
  if (sheet.series !== series) return;
  const banner = (style, lead) => {
    const texts = series.concerns.filter(([kind]) => styleOf(kind) === style).map(concernText);
    return texts.length ? [element("p", { class: `alert ${style}-banner` }, element("b", {}, lead), texts.join("; "))] : [];
  };
  const alert = [...banner("bad", series.volatility === null ? "There is no forecast. " : "Do not trust these figures. "), ...banner("alarm", "")];
  const held = series.weight === undefined ? "" : ` Held: ${holding(series.weight)}, ${percent(series.share)} of the portfolio's risk.`;
  const origin = series.last_row < 0 ? "There are no returns." : `As of ${dateOf(series.last_row)}.${held}`;
  const tiles = series.volatility === null ? [] : [tilesOf(series)];
  byId("name").textContent = series.name;
  byId("sheet").replaceChildren(note(origin), ...alert, ...tiles, ...charts, concernsOf(series), estimatesOf(series));
  if (!byId("detail").open) byId("detail").showModal();
  byId("detail").scrollTop = 0;
}

function openNeighbour(step) {
  const { series, list } = sheet;
  open(list.at((list.indexOf(series) + step) % list.length));
}

const holding = (weight) => (report.portfolio.money ? number(weight) : percent(weight));
byId("previous").onclick = () => openNeighbour(-1);
byId("next").onclick = () => openNeighbour(1);
byId("close").onclick = () => byId("detail").close();
