"""Tables that hold several kinds of figure for each product, such as what was sold and what was wasted."""

from collections import Counter
from collections.abc import Mapping, Sequence

from flexenv.planning.files.words import AMOUNT, QUANTITY, quote, role_of, some, words_of
from flexenv.support.errors import InputError

_KINDS = {
    "waste": {"waste", "wasted", "wastage", "spoiled", "spoilage", "scrap", "scrapped", "unsold", "leftover"}
    | {"leftovers", "discarded", "abfall", "ausschuss"},
    "returns": {"returns", "returned", "refunded", "refunds", "retouren", "retoure"},
    "stock": {"stock", "inventory", "bestand"},
    "made or bought": {"made", "produced", "production", "baked", "prepared", "received", "purchased"},
    "sold": {"sold", "sales", "demand", "verkauft", "verkauf", "absatz"},
}
_ALL_WORDS = QUANTITY.union(AMOUNT, *_KINDS.values())
_PLAIN = "plain"
_SHOWN = 12


def _split(name: str) -> tuple[frozenset[str], str]:
    """The words that name the product, and the kind of figure."""
    said = words_of(name)
    return frozenset(said - _ALL_WORDS), next((kind for kind in _KINDS if said & _KINDS[kind]), _PLAIN)


def check_one_kind(names: Sequence[str], left_out: Mapping[str, str]) -> None:
    """Stop and list the kinds, if the would-be products are figures of several kinds.

    One name tells nothing, as "Chicken stock" may be a product even beside "Chicken". So a kind counts if it
    stands beside the same product's "sold", for two products, or alone in a heading.

    Args:
        names: The headings, or the labels of rows, that would be taken for products.
        left_out: The table's other numbers, with the reason that they are none.
    """
    parts = {name: _split(name) for name in names}
    stems = {kind: {stem for stem, own in parts.values() if own == kind} for kind in ("sold", _PLAIN)}
    evidence = Counter[str]()
    for stem, kind in parts.values():
        if kind not in stems:
            evidence[kind] += 2 if not stem or stem in stems["sold"] else int(stem in stems[_PLAIN])
    others = {kind for kind, count in evidence.items() if count >= 2}
    groups: dict[str, list[str]] = {"sold": []}
    for name, (_, kind) in parts.items():
        is_unclear = (
            role_of(name) == "quantity" and kind not in others and len(stems["sold"] | stems[_PLAIN]) > 1
        )
        groups.setdefault(
            "money or a total" if is_unclear else kind if kind in others else "sold", []
        ).append(name)
    if not others or not groups["sold"]:
        return
    for name, reason in left_out.items():
        groups.setdefault(reason, []).append(name)
    listed = "; ".join(f"{kind}: {some(map(repr, members), _SHOWN)}" for kind, members in groups.items())
    cells = [f'"{name}"' if "," in name else name for name in groups["sold"]]
    example = quote(",".join(cells[:_SHOWN])) + " and so on" * (len(cells) > _SHOWN)
    raise InputError(
        f"the figures seem to be of several kinds ({listed}); say which are demand, as in "
        f"--products {example}"
    )
