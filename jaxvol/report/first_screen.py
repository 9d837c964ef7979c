"""The first screen, which answers what to worry about today. It needs no script."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from jaxvol.report.concerns import HIGH_RATIO, KINDS, SHARP_RISE, Concern
from jaxvol.report.figures import Figures, breaches
from jaxvol.report.text import (
    Html,
    comma_separated,
    date_text,
    figure,
    joined,
    note,
    number,
    percent,
    plural,
    tag,
)

_ROWS, _FAULTS_SHOWN, _NAMES_SHOWN = 5, 8, 4


def series_link(figures: Figures, series: int) -> Html:
    return tag("button", figures.data.names[series], type="button", css="name", data_series=series)


def listing(
    headings: Sequence[str], rows: Iterable[Sequence[object]], empty: str = "None."
) -> Html:
    """Return a small table whose first column names its rows."""
    lines = [
        tag("tr", tag("th", name, scope="row"), *(tag("td", x) for x in rest))
        for name, *rest in rows
    ]
    if not lines:
        return note(empty, element="p")
    head = tag("thead", tag("tr", *(tag("th", text, scope="col") for text in headings)))
    return tag("table", head, tag("tbody", *lines), css="listing")


def card(name: str, title: object, *content: object) -> Html:
    return tag("section", tag("h2", title), *content, id=name, css="card")


def _mood(percentile: float) -> str:
    if percentile >= 80:
        return "high"
    return "low" if percentile <= 20 else "normal"


def _in_mid_sentence(label: str) -> str:
    return label if label.startswith("VaR") else label[0].lower() + label[1:]


def _filter(text: str, name: str) -> Html:
    return tag("button", text, type="button", css="link", data_filter=name)


@dataclass(frozen=True)
class FirstScreen:
    figures: Figures
    concerns: list[list[Concern]]
    level: float
    held: set[int]

    @cached_property
    def faults(self) -> list[tuple[int, Concern]]:
        """Each untrustworthy series with its gravest fault: holdings first, then the latest."""
        firsts = (next((c for c in own if c.is_fault), None) for own in self.concerns)
        faulty = [(i, concern) for i, concern in enumerate(firsts) if concern]
        return sorted(faulty, key=lambda x: (x[0] not in self.held, -x[1].weight, x[1].age))

    @cached_property
    def sound(self) -> pd.DataFrame:
        """The series whose volatility owes nothing to a recent fault in the data."""
        suspect = [i for i, own in enumerate(self.concerns) if any(c.is_recent_fault for c in own)]
        return self.figures.table.drop(index=suspect)

    @cached_property
    def universe(self) -> tuple[float, float, float]:
        """The median series' volatility now, its median over time, and the share of dates below."""
        *history, now = self.figures.universe
        past = pd.Series(history).dropna()
        return now, past.median(), 100 * (past < now).mean()

    def headline(self) -> Html:
        now, _, rank = self.universe
        table = self.sound
        jumped = table["volatility"] >= SHARP_RISE * table["previous"]
        high = table[(table["ratio"] >= HIGH_RATIO) | jumped].sort_values("ratio", ascending=False)
        count, expected = self._breach_counts
        sentences: list[object] = []
        if np.isfinite(now):
            mood = _mood(rank)
            sentences.append(f"Volatility is {mood} for this universe, at {percent(now)} a year. ")
        sentences.append(f"{plural(count, 'VaR breach')}, against {number(expected)} expected. ")
        if len(high):
            ratios = (f"{ratio:.1f} times its usual level" for ratio in high["ratio"])
            spikes = list(zip(high.index.tolist(), ratios, strict=True))
            sentences.append(self._named("Volatility has spiked in ", spikes))
        faults = [(i, _in_mid_sentence(concern.label)) for i, concern in self._faults_shown]
        if faults:
            sentences.append(self._named("Do not trust ", faults, len(self.faults)))
        return tag("p", *sentences, id="headline")

    def cards(self) -> Html:
        columns = [
            (self._universe(), self._breaches()),
            (self._rises(), self._highest()),
            (self._untrusted(),),
        ]
        return joined(*(tag("div", *cards, css="column") for cards in columns))

    def _named(self, lead: str, items: list[tuple[int, str]], total: int = 0) -> Html:
        total = total or len(items)
        shown = items if total <= _NAMES_SHOWN + 1 else items[:_NAMES_SHOWN]
        names = comma_separated(
            joined(series_link(self.figures, i), f" ({why})") for i, why in shown
        )
        rest = f" and {total - len(shown):,} more" if total > len(shown) else ""
        return joined(tag("b", lead), names, rest, ". ")

    def _universe(self) -> Html:
        now, usual, rank = self.universe
        context = (
            f"a year for the median series. That is higher than on {rank:.0f}% of past dates, when "
            f"it was typically {percent(usual)}."
        )
        text = tag("p", figure(percent(now)), " ", context if np.isfinite(now) else "")
        return card("universe", "Volatility of the universe", text, tag("div", id="universe-chart"))

    @property
    def _breach_counts(self) -> tuple[int, float]:
        table = self.figures.table
        tested = table[["last_return", "last_var"]].notna().all(axis=1).sum()
        return len(breaches(table)), self.level * tested

    def _breaches(self) -> Html:
        table, (count, expected) = self.figures.table, self._breach_counts
        title = f"VaR breaches on {date_text(self.figures.data, -1)}"
        tested = round(expected / self.level)
        context = f"of {tested:,} series, where {number(expected)} would be expected"
        rows = [
            (self._marked(i), *(percent(table[name][i], 2) for name in ("last_return", "last_var")))
            for i in breaches(table)[:3].tolist()
        ]
        more = joined(": ", _filter("list all", "breach")) if count > len(rows) else ""
        text = tag("p", figure(f"{count:,}"), " ", context, more)
        headings = ["Series", "Log return" if self.figures.log else "Return", "VaR"]
        return card("breaches", title, text, listing(headings, rows) if rows else "")

    def _rises(self) -> Html:
        table = self.sound[self.sound["change"] >= 0.05].nlargest(_ROWS, "change")
        rows = []
        for i, row in table.to_dict("index").items():
            was, now = percent(row["previous"]), percent(row["volatility"])
            rows.append((self._marked(i), was, now, f"{row['change']:+,.1f}"))
        since = "yesterday" if self.figures.period == "day" else f"the last {self.figures.period}"
        content = listing(["Series", "Was", "Now", "Points"], rows, "No series' volatility rose.")
        return card("rises", f"Largest rises in volatility since {since}", content)

    def _highest(self) -> Html:
        table = self.sound.dropna(subset="ratio").nlargest(_ROWS, "ratio")
        rows = []
        for i, row in table.to_dict("index").items():
            css = "bad" if row["ratio"] >= HIGH_RATIO else ""
            ratio = tag("span", f"{row['ratio']:.1f}\N{MULTIPLICATION SIGN}", css=css)
            rows.append(
                (self._marked(i), percent(row["median"]), percent(row["volatility"]), ratio)
            )
        content = listing(["Series", "Usual", "Now", "Ratio"], rows)
        return card("highest", "Highest against their usual level", content)

    def _marked(self, series: object) -> Html:
        assert isinstance(series, int)
        faults = [c.label for c in self.concerns[series] if c.is_fault]
        mark = tag("span", " (untrusted)", css="note", title=faults[0]) if faults else ""
        return joined(series_link(self.figures, series), mark)

    @cached_property
    def _faults_shown(self) -> list[tuple[int, Concern]]:
        """One of each kind before a second of any, so that a common fault hides no rare one."""
        earlier: Counter[str] = Counter()
        priorities = {}
        for i, concern in self.faults:
            priorities[i] = i not in self.held, earlier[concern.kind], not concern.is_recent_fault
            earlier[concern.kind] += 1
        return sorted(self.faults, key=lambda fault: priorities[fault[0]])[:_FAULTS_SHOWN]

    def _untrusted(self) -> Html:
        title = f"Do not trust: {len(self.faults):,} of {len(self.concerns):,} series"
        if not self.faults:
            all_clear = note("No fault was found in any series' data or fit.", element="p")
            return card("untrusted", title, all_clear)
        items = []
        for i, concern in self._faults_shown:
            name = joined(series_link(self.figures, i), " (held)" if i in self.held else "")
            label = tag("span", concern.label, css="bad")
            items.append(tag("li", name, " ", label, " ", note(concern.detail)))
        content = [tag("ul", *items)]
        if len(items) < len(self.faults):
            counts = Counter(kind for own in self.concerns for kind in {c.kind for c in own})
            kinds = [kind for kind in KINDS if KINDS[kind].fault and counts[kind]]
            filters = (_filter(f"{KINDS[kind].label} {counts[kind]:,}", kind) for kind in kinds)
            content.append(tag("p", *filters, css="kinds"))
        return card("untrusted", title, *content)
