"""What headings and labels mean, in the commonest languages of spreadsheets, and how to list them."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from functools import lru_cache

from flexenv.support.errors import InputError


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


def _numbered(text: str) -> dict[str, int]:
    return {word: number for number, group in enumerate(text.split(","), 1) for word in group.split()}


MONTHS = _numbered(
    """jan january januar janner janv janvier ene enero gen gennaio januari janeiro,
    feb february februar fev fevr fevrier febrero febbraio februari fevereiro,
    mar march marz maerz mrz mars marzo mrt maart marco, apr april avr avril abr abril aprile,
    may mai mayo mag maggio mei maio, jun june juni juin junio giu giugno junho,
    jul july juli juil juillet julio lug luglio julho, aug august aout ago agosto augustus,
    sep sept september septembre septiembre set settembre setembro,
    oct october okt oktober octobre octubre ott ottobre out outubro,
    nov november novembre noviembre novembro,
    dec december dez dezember decembre dic diciembre dicembre dezembro"""
)
WEEKDAYS = _words(
    """mon tue tues wed thu thur thurs fri sat sun monday tuesday wednesday thursday friday saturday sunday
    mo di mi do fr sa so montag dienstag mittwoch donnerstag freitag samstag sonntag lundi mardi mercredi
    jeudi vendredi samedi dimanche lunes martes miercoles jueves viernes sabado domingo"""
)
TOTALS = _words(
    """total totals subtotal subtotals sum summe gesamt gesamtsumme gesamtergebnis zwischensumme insgesamt
    ergebnis totale totaal totaux suma somme soma razem итого всего 合計 合计 总计"""
)
STATISTICS = _words("average avg mean median min max minimum maximum std mittelwert durchschnitt moyenne")
DATE = _words("date datum datetime timestamp fecha data ds dt дата 日期 日付")
YEAR = _words("year yr jahr annee ano anno jaar")
MONTH = _words("month monat mois mes mese maand")
WEEK = _words("week wk woche kw kalenderwoche semaine semana settimana")
DAY = _words("day tag jour dia giorno dag")
PERIOD = MONTH | WEEK | DAY | YEAR | _words("period periode periodo time step quarter")
PRODUCT = _words(
    """product products item items sku article artikel artikelnummer produkt produit producto produto prodotto
    articulo articolo material part ingredient dish stockcode unique_id ean upc gtin plu lineitem
    товар 商品"""
)
QUANTITY = _words(
    """quantity quantities qty units demand sold pieces pcs menge anzahl stuck stuckzahl absatz quantite qte
    cantidad unidades quantita quantidade aantal количество 数量"""
)
# These may be units, but may also be money.
AMOUNT = _words("sales sale amount value volume count orders ordered ventes ventas vendas verkauf")
MONEY = _words(
    """price prices cost costs revenue turnover profit margin tax vat discount money usd eur gbp preis
    einzelpreis umsatz betrag prix montant precio importe prezzo preco prijs omzet цена"""
)
NOT_SOLD = _words("stock inventory hand return returns returned waste wasted produced pack case")
_CALENDAR = (
    DATE | PERIOD | _words("weekday dow doy dayofweek weekofyear wochentag weekend hour season qtr uhrzeit")
)
_PLACE = _words("store shop branch outlet region location warehouse site channel filiale city country")
_GROUP = _words("category group family type class line brand dept department kategorie warengruppe")
_RECORD = _words(
    """id index row unnamed no nr invoice receipt ticket transaction order customer customers client
    note notes remark remarks comment comments bemerkung status unit uom currency holiday holidays
    schoolholiday feiertag closed open event weather temp rain rainfall precipitation wind clouds sunshine
    humidity stock inventory footfall visitors"""
)
_NEVER_SOLD = _words("promo promotion onpromotion temperature temperatur forecast flag percent pct")
_FILLER = STATISTICS | _words(
    """of the per in on id no nr nbr num number code name key iso calendar fiscal daily weekly monthly all
    grand sub net gross school public state is mm kg start end ending beginning"""
)
_WITHIN = _words("within a an this that which des der im du de la del")
# A heading has the first role that accounts for all of its words, so "Day cream" and "Dim sum" have none.
_ROLES = {
    "calendar": _CALENDAR,
    "product": PRODUCT,
    "group": _GROUP | PRODUCT,
    "place": _PLACE,
    "quantity": QUANTITY | AMOUNT,
    "total": TOTALS | QUANTITY | AMOUNT | PRODUCT | _CALENDAR | {"overall"},
    "record": _RECORD | _PLACE | _GROUP | _CALENDAR,
}

# The parts of headings that are run together. Short words would split the names of products.
_PARTS = {
    word
    for word in frozenset().union(*_ROLES.values(), MONEY, NOT_SOLD, _FILLER, _NEVER_SOLD)
    | _words(
        "each list ship shipped purchase purchased created due lead setup lost holding backorder capacity use"
        " batch multiple service level"
    )
    if len(word) > 2 or word in ("id", "no", "nr")
}
_COMPOUND = re.compile("(quantity|qty|menge|anzahl)")


def fold(text: str) -> str:
    """The form in which two spellings of a name are equal."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def product_key(name: str) -> str:
    """Letter case and a final full stop make no new product."""
    return fold(name).rstrip(".") or name


def plain(text: str) -> str:
    """Folded, and without accents."""
    if text.isascii():
        return text.lower()
    return "".join(c for c in unicodedata.normalize("NFKD", text.casefold()) if not unicodedata.combining(c))


@lru_cache(maxsize=2**14)
def _known_parts(word: str) -> tuple[str, ...]:
    """The known words that make up all of one such as quantityordered, or none."""
    if word in _PARTS:
        return (word,)
    for cut in range(len(word) - 2, 1, -1) if len(word) < 40 else ():
        if word[:cut] in _PARTS and (rest := _known_parts(word[cut:])):
            return (word[:cut], *rest)
    return ()


def words_of(heading: str) -> set[str]:
    words = re.findall(r"[^\W\d_]+|\d+", plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading)))
    return {part for word in words for part in _known_parts(word) or _COMPOUND.split(word) if part}


def is_only(heading: str, vocabulary: frozenset[str]) -> bool:
    words = words_of(heading)
    return bool(words & vocabulary) and words <= vocabulary | _FILLER


def role_of(heading: str) -> str | None:
    words = words_of(heading)
    if words & MONEY or re.search("[$€£¥]", heading):
        return "money"
    if words & _NEVER_SOLD or re.match(r"(?i)(is|has)_|unnamed: \d|.*%$|temp\W*_?[cf]\W*$", heading):
        return "record"
    if (
        len(asked := words_of(heading.partition("(")[0])) > 1
        and asked & PERIOD
        and asked <= _CALENDAR | _FILLER | _WITHIN
    ):
        return "calendar"  # such as "Day in the week (Mon to Fri)"
    if "".join(heading.lower().split()) in PRODUCT:
        return "product"
    for role, vocabulary in _ROLES.items():
        if is_only(heading, vocabulary) and (role != "total" or words & (TOTALS | {"overall"})):
            return role
    if len(words) > 1 and re.search(
        r"(?i:[\W_](id|no|nr|number|code)\W*)$|[a-z](ID|Id|No|Number|Code)$", heading
    ):
        return "record"
    return "total" if words and words <= STATISTICS | {"all"} else None


def find(field: str, wanted: str, names: Sequence[str], noun: str) -> int:
    """The position of a name that the user typed, in any letter case."""
    folded, key = [fold(name) for name in names], fold(str(wanted))
    if wanted in names or key in folded:
        return names.index(wanted) if wanted in names else folded.index(key)
    near = get_close_matches(key, folded, n=1)
    hint = f"did you mean {names[folded.index(near[0])]!r}?" if near else f"choose from {some(names, 12)}"
    raise InputError(f"{field}: there is no {noun} {wanted!r:.60}; {hint}")


def some(names: Iterable[object], shown: int = 6) -> str:
    texts = [f"{name!s:.60}" for name in names]
    return ", ".join(texts[:shown]) + (f" and {len(texts) - shown:,} more" if len(texts) > shown else "")


def quote(argument: str) -> str:
    """As it is typed in a shell, for advice that can be copied."""
    if re.fullmatch(r"[\w.,=/+-]+", argument):
        return argument
    return f'"{argument}"' if "'" in argument else f"'{argument}'"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + "s" * (int(count) != 1)
