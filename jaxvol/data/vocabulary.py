"""Headings, month names and missing-value marks, in the languages of the main markets."""

import re
import unicodedata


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
MISSING_CODES = (-99.99, -999.0, -9999.0)  # Checkpoints store positions in this, so only append.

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
        "name variable símbolo symbole código ativo тикер 代码 股票代码 銘柄コード コード 종목코드"
    )
)
VALUE_HEADINGS = frozenset(_words("value obsvalue ret return returns valor valeur wert"))

# Each field's headings are in order of preference.
_FIELDS = {
    "adj_close": "adjclose adjustedclose closeadj adjusted adjcloseprice fechamentoajustado "
    "cierreajustado clôtureajustée 調整後終値 수정종가",
    "close": "close closelast closeprice closingprice pxlast fechamento cierre schluss schlusskurs "
    "clôture chiusura slot slotkoers zamknięcie kapan\u0131ş закрытие "
    "終値 收盘 收盘价 收盤 收盤價 종가 "
    "last lastprice último dernier zuletzt letzter laatste ostatnio şimdi price prc preço precio "
    "prix prezzo kurs cours цена",
    "open": "open openprice pxopen abertura apertura eröffnung eröffn erster ouverture ouv opening "
    "otwarcie aç\u0131l\u0131ş откр открытие 始値 开盘 开盘价 開盤 開盤價 시가",
    "high": "high highprice pxhigh máxima máximo hoch höchst tageshoch haut plushaut massimo hoog "
    "najwyższy yüksek макс максимум 高値 最高 最高价 最高價 高 고가",
    "low": "low lowprice pxlow mínima mínimo tief tiefst tagestief bas plusbas laag najniższy "
    "düşük мин минимум 安値 最低 最低价 最低價 低 저가",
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
