"""Headings, month names and missing-value marks, in the languages of the main markets."""

import re
import unicodedata
from functools import lru_cache


@lru_cache(maxsize=2**14)
def normalised(text: str) -> str:
    """Reduce a heading to its letters, without case, accents or a unit in brackets."""
    bare = re.sub(r"(?<=\S)\s*[(\[][^()\[\]]*[)\]]$", "", text)
    return re.sub(r"[\W\d_]", "", unicodedata.normalize("NFKD", bare.casefold()))


def _words(text: str) -> list[str]:
    return [normalised(word) for word in text.split()]


_MARKS = (
    *("", ".", "..", "-", "--", "---", "\u2013", "\u2014", "?", "NaN", "NaT", "None", "NA", "N/A"),
    *("n.a.", "#N/A", "#NA", "#N/A N/A", "<NA>", "null", "nil", "missing", "ND", "N/D", "n.d."),
    *("#N/D", "#NV", "k.A.", "#VALUE!", "#DIV/0!", "#NUM!", "#REF!", "\\N"),
)
MISSING_MARKS = frozenset(
    spelling for mark in _MARKS for spelling in (mark, mark.lower(), mark.upper(), mark.title())
)
# Checkpoints store positions in this, so only append. Those from -44 on are CRSP's.
MISSING_CODES = (-99.99, -999.0, -9999.0, -44.0, -55.0, -66.0, -77.0, -88.0, -99.0)
# SAS and Stata give the reason for a missing value as a letter, and so do CRSP's exports.
LETTER_CODE = r"\.?[A-Z]|\.[a-z]"

DATE_HEADINGS = frozenset(
    _words(
        "date dates datetime timestamp observationdate tradedate tradingdate timeperiod caldt "
        "datadate datum fecha дата tarih 日付 日付け 年月日 日期 交易日期 날짜 일자"
    )
)
# These are tickers too, so they name dates only in the first column, above whole numbers.
PERIOD_HEADINGS = frozenset(["", *_words("time day month year period data dt unix epoch opentime")])
ASSET_HEADINGS = frozenset(
    _words(
        "ticker tickers symbol symbols tic permno isin ric secid tscode code asset stock series id "
        "stkcd gvkey cusip sedol seriescode serieskey seriesid instrument "
        "name variable símbolo symbole código ativo тикер 代码 股票代码 銘柄コード コード 종목코드"
    )
)
# Identifiers that stay with a security when its ticker changes.
PERMANENT_ID_HEADINGS = frozenset(_words("permno gvkey"))
CLOCK_HEADINGS = frozenset(_words("time hour minute hora heure zeit uhrzeit время 时间 時間 時刻"))
_DATE_PARTS = {
    "year": "year yr yyyy jahr année año ano 年",
    "quarter": "quarter qtr",
    "month": "month mon mm monat mois mes 月",
    "day": "day dd date tag jour día 日",
}
DATE_PART_HEADINGS = {word: part for part, words in _DATE_PARTS.items() for word in _words(words)}
CALENDAR_HEADINGS = frozenset(_words("year quarter month week day weekday dayofweek"))

# CRSP and CSMAR adjust their returns for splits, but not their prices.
ADJUSTED_RETURNS = tuple(_words("ret dlyret mthret dretwd return retx dlyretx mthretx dretnd"))
# Any of these shows that such returns are a vendor's, and so simple ones in decimals.
VENDOR_HEADINGS = frozenset(
    _words("prc dlyprc mthprc clsprc permno stkcd dlyret mthret dretwd retx dlyretx mthretx dretnd")
)
UNADJUSTED_PRICES = frozenset(_words("prc dlyprc mthprc clsprc"))
# CRSP gives a quote midpoint, on a day without trades, a minus sign.
SIGNED_PRICES = frozenset(_words("prc dlyprc mthprc altprc bidlo askhi"))
VALUE_HEADINGS = frozenset(
    _words("value obsvalue ret dlyret mthret dretwd return returns valor valeur wert")
)
# These say what a column holds, but not of which asset.
GENERIC_HEADINGS = VALUE_HEADINGS | frozenset(
    _words("values prices px nav rate level index mid bid ask settle logreturn")
)
RETURN_HEADINGS = frozenset(_words("ret return returns logret logreturn dailyreturn rf"))
# Beside a close, these are computed from it.
CHANGE_HEADINGS = frozenset(
    _words(
        "change chg pctchange pctchg changepct changepercent percentchange netchange ret return "
        "returns logret logreturn dailyreturn var variação variación variation 涨跌幅 涨跌额 前日比"
    )
)
WEIGHT_HEADINGS = frozenset(
    _words(
        "weight weights wgt wt w allocation exposure marketvalue mktvalue value amount notional "
        "position fraction percent share peso poids gewicht gewichtung valor valeur wert"
    )
)
# Counts of securities, which are no weights until they are multiplied by a price.
QUANTITY_HEADINGS = frozenset(
    _words("shares quantity qty units contracts lots quantidade cantidad quantité stück anzahl")
)
LONG_WORDS = frozenset(_words("long l buy b"))
SHORT_WORDS = frozenset(_words("short s sell"))
CURRENCY_HEADINGS = frozenset(_words("currency ccy moeda devise währung divisa"))
TOTAL_LABELS = frozenset(_words("total sum totals summe gesamt"))
# None of these is short enough to be a ticker.
_SIZE = re.compile(
    "volume|marketcap|mktcap|marketval|capitali[sz]|turnover|openinterest|sharesout|^shrout$|"
    "^shares$|^amount$|^trades$|^dividends?$|^(stock)?splits$|成交|市值|出来高|時価総額"
)
# A row with one of these in place of a price records a corporate action.
EVENT_WORDS = ("divid", "split", "distribution", "capital gain", "分割", "配当")

# Each field's headings are in order of preference.
_FIELDS = {
    "adj_close": "adjclose adjustedclose closeadj adjusted adjcloseprice fechamentoajustado "
    "adjprcwd adjprice adjustedprice "
    "cierreajustado clôtureajustée 調整後終値 수정종가",
    "close": "close closelast closeprice closingprice pxlast fechamento cierre schluss schlusskurs "
    "clôture chiusura slot slotkoers zamknięcie kapan\u0131ş закрытие "
    "終値 收盘 收盘价 收盤 收盤價 종가 "
    "stängningskurs slutkurs lukkekurs sluttkurs siste päätöskurssi záró závěr κλείσιμο đóngcửa "
    "giáđóngcửa penutupan terakhir סגירה إغلاق ปิด "
    "last lastprice último dernier zuletzt letzter laatste ostatnio şimdi price prc preço precio "
    "dlyprc mthprc prccd prccm clsprc prix prezzo kurs cours цена",
    "open": "open openprice pxopen abertura apertura eröffnung eröffn erster ouverture ouv opening "
    "openprc opnprc prcod öppningskurs åbningskurs åpning nyitó άνοιγμα mởcửa pembukaan פתיחה "
    "otwarcie aç\u0131l\u0131ş откр открытие 始値 开盘 开盘价 開盤 開盤價 시가",
    "high": "high highprice pxhigh máxima máximo hoch höchst tageshoch haut plushaut massimo hoog "
    "askhi hiprc prchd najwyższy yüksek макс максимум 高値 最高 最高价 最高價 高 고가 "
    "högsta högstakurs højest høy ylin caonhất tertinggi",
    "low": "low lowprice pxlow mínima mínimo tief tiefst tagestief bas plusbas laag najniższy "
    "bidlo loprc prcld düşük мин минимум 安値 最低 最低价 最低價 低 저가 "
    "lägsta lägstakurs lavest alin thấpnhất terendah",
    "volume": "volume vol pxvolume volumen volumi umsatz wolumen hacim объём 出来高 成交量 交易量 "
    "거래량",
}
FIELDS = tuple(_FIELDS)
FIELD_HEADINGS = {word: field for field, words in _FIELDS.items() for word in _words(words)}


def is_date_heading(heading: str) -> bool:
    return len(heading) > 1 and normalised(heading) in DATE_HEADINGS


def field_of(heading: str) -> str | None:
    word = normalised(heading)
    return FIELD_HEADINGS.get(word, "volume" if word.startswith("volume") else None)


def is_size_heading(heading: str) -> bool:
    """Say whether a heading names a volume, a capitalisation or a payout, and so no price."""
    return _SIZE.search(normalised(heading)) is not None


_MONTHS = (
    "jan january januar jänner janv janvier janeiro ene enero gen gennaio januari янв января",
    "feb february februar fév févr février fev fevereiro febrero febbraio februari фев февраля",
    "mar march mär märz mrz mars março marzo mrt maart мар марта",
    "apr april avr avril abr abril aprile апр апреля",
    "may mai maio mayo mag maggio mei май мая",
    "jun june juni juin junho junio giu giugno июн июня",
    "jul july juli juil juillet julho julio lug luglio июл июля",
    "aug august août ago agosto augustus авг августа",
    "sep sept september septembre set setembro septiembre settembre сен сентября",
    "oct october okt oktober octobre out outubro octubre ott ottobre окт октября",
    "nov november novembre novembro noviembre ноя ноября",
    "dec december dez dezember déc décembre dezembro dic diciembre dicembre дек декабря",
)
MONTHS = {word: number for number, words in enumerate(_MONTHS, 1) for word in _words(words)}
