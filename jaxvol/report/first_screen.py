"""The first screen, which answers what to worry about today. It needs no script."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from jaxvol.report.concerns import HIGH_RATIO, KINDS, SHARP_RISE, Concern
from jaxvol.report.figures import Figures, breaches
from jaxvol.report.text import Html, date_text, joined, number, percent, plural, tag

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
    head = tag("thead", tag("tr", *(tag("th", text, scope="col") for text in headings)))
    return (
        tag("table", head, tag("tbody", *lines), css="listing")
        if lines
        else tag("p", empty, css="note")
    )


def card(name: str, title: object, *content: object) -> Html:
    return tag("section", tag("h2", title), *content, id=name, css="card")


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
        firsts = (next((c for c in own if KINDS[c.kind].fault), None) for own in self.concerns)
        found = [(i, concern) for i, concern in enumerate(firsts) if concern]
        return sorted(found, key=lambda x: (x[0] not in self.held, -x[1].weight, x[1].age))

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
        mood = "high" if rank >= 80 else "low" if rank <= 20 else "normal"
        table = self.sound
        jumped = table["volatility"] >= SHARP_RISE * table["previous"]
        high = table[(table["ratio"] >= HIGH_RATIO) | jumped].sort_values("ratio", ascending=False)
        count, expected = self._breach_counts
        sentences: list[object] = []
        if np.isfinite(now):
            sentences.append(f"Volatility is {mood} for this universe, at {percent(now)} a year. ")
        sentences.append(f"{plural(count, 'VaR breach')}, against {number(expected)} expected. ")
        if len(high):
            ratios = (f"{ratio:.1f} times its usual level" for ratio in high["ratio"])
            spikes = list(zip(high.index.tolist(), ratios, strict=True))
            sentences.append(self._named("Volatility has spiked in ", spikes))
        labels = {
            name: re.sub("^(?!VaR).", lambda x: x[0].lower(), kind.label)
            for name, kind in KINDS.items()
        }
        faults = [(i, labels[concern.kind]) for i, concern in self._faults_shown]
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
        parts = [
            joined(", " * bool(k), series_link(self.figures, i), f" ({why})")
            for k, (i, why) in enumerate(shown)
        ]
        rest = f" and {total - len(shown):,} more" * (total > len(shown))
        return joined(tag("b", lead), *parts, rest, ". ")

    def _universe(self) -> Html:
        now, usual, rank = self.universe
        note = (
            f"a year for the median series. That is higher than on {rank:.0f}% of past dates, when "
            f"it was typically {percent(usual)}."
        )
        figure = tag(
            "p", tag("b", percent(now), css="figure"), " ", note if np.isfinite(now) else ""
        )
        return card(
            "universe", "Volatility of the universe", figure, tag("div", id="universe-chart")
        )

    @property
    def _breach_counts(self) -> tuple[int, float]:
        table = self.figures.table
        tested = table[["last_return", "last_var"]].notna().all(axis=1).sum()
        return len(breaches(table)), self.level * tested

    def _breaches(self) -> Html:
        table, (count, expected) = self.figures.table, self._breach_counts
        title = f"VaR breaches on {date_text(self.figures.data, -1)}"
        tested = round(expected / self.level)
        note = f"of {tested:,} series, where {number(expected)} would be expected"
        rows = [
            (self._marked(i), *(percent(table[name][i], 2) for name in ("last_return", "last_var")))
            for i in breaches(table)[:3].tolist()
        ]
        more = joined(": ", _filter("list all", "breach")) if count > len(rows) else ""
        figure = tag("p", tag("b", f"{count:,}", css="figure"), " ", note, more)
        return card(
            "breaches",
            title,
            figure,
            listing(["Series", "Log return" if self.figures.log else "Return", "VaR"], rows)
            if rows
            else "",
        )

    def _rises(self) -> Html:
        table = self.sound[self.sound["change"] >= 0.05].nlargest(_ROWS, "change")
        rows = [
            (
                self._marked(i),
                percent(x["previous"]),
                percent(x["volatility"]),
                f"{x['change']:+,.1f}",
            )
            for i, x in table.to_dict("index").items()
        ]
        since = "yesterday" if self.figures.period == "day" else f"the last {self.figures.period}"
        content = listing(["Series", "Was", "Now", "Points"], rows, "No series' volatility rose.")
        return card("rises", f"Largest rises in volatility since {since}", content)

    def _highest(self) -> Html:
        table = self.sound.dropna(subset="ratio").nlargest(_ROWS, "ratio")
        rows = [
            (
                self._marked(i),
                percent(x["median"]),
                percent(x["volatility"]),
                tag(
                    "span",
                    f"{x['ratio']:.1f}\N{MULTIPLICATION SIGN}",
                    css="bad" * (x["ratio"] >= HIGH_RATIO),
                ),
            )
            for i, x in table.to_dict("index").items()
        ]
        return card(
            "highest",
            "Highest against their usual level",
            listing(["Series", "Usual", "Now", "Ratio"], rows),
        )

    def _marked(self, series: object) -> Html:
        assert isinstance(series, int)
        faults = [KINDS[c.kind].label for c in self.concerns[series] if KINDS[c.kind].fault]
        mark = tag("span", " (untrusted)", css="note", title=faults[0]) if faults else ""
        return joined(series_link(self.figures, series), mark)

    @cached_property
    def _faults_shown(self) -> list[tuple[int, Concern]]:
        """One of each kind before a second of any, so that a common fault hides no rare one."""
        seen: Counter[str] = Counter()
        turns = []
        for series, concern in self.faults:
            turns.append((series not in self.held, not concern.is_recent_fault, seen[concern.kind]))
            seen[concern.kind] += 1
        chosen = sorted(range(len(turns)), key=lambda k: (turns[k][0], turns[k][2], turns[k][1]))
        return [self.faults[k] for k in chosen[:_FAULTS_SHOWN]]

    def _untrusted(self) -> Html:
        items = [
            tag(
                "li",
                series_link(self.figures, i),
                " (held)" * (i in self.held),
                " ",
                tag("span", KINDS[concern.kind].label, css="bad"),
                " ",
                tag("span", concern.detail, css="note"),
            )
            for i, concern in self._faults_shown
        ]
        content: list[object] = [
            tag("ul", *items)
            if items
            else tag("p", "No fault was found in any series' data or fit.", css="note")
        ]
        if len(items) < len(self.faults):
            counts = Counter(kind for own in self.concerns for kind in {c.kind for c in own})
            kinds = [kind for kind in KINDS if KINDS[kind].fault and counts[kind]]
            content.append(
                tag(
                    "p",
                    *(_filter(f"{KINDS[k].label} {counts[k]:,}", k) for k in kinds),
                    css="kinds",
                )
            )
        total = len(self.concerns)
        return card(
            "untrusted", f"Do not trust: {len(self.faults):,} of {total:,} series", *content
        )
