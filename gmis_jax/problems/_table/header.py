"""Which column is which, from the names and units in a header."""

import re
from collections.abc import Sequence

COLUMNS = ("frequency", "apparent resistivity", "resistivity error", "phase", "phase error")
EXPECTED = "frequency (Hz), apparent resistivity (ohm m), its error, phase (degrees), its error"

# One letter for each thing that a name can mention: frequency, period, resistivity, phase, error.
_VOCABULARY = {
    "F": r"fr[eé][qck]\w*|f|[km]?hz|hertz|частота|гц",
    "T": r"p[eé]riod\w*|per|t|s|secs?|seconds?|период",
    "R": r"(?:app)?(?:rho\w*|r[eé]sist\w*|res)|roa?|ρa?|\w*widerstand|k?ohm\w*|ωm?|сопрот\w*|ом",
    "P": r"phas\w*|ph[is]?|pha|fase|φ|ϕ|deg\w*|grad|°|m?rad|radians?|фаз\w*",
    "E": r"err\w*|std\w*|s[de]|sig|sigma|σ|unc\w*|delta|δ|d|e|±|\w*fehler|incert\w*|ошиб\w*",
}
# What each of the five columns mentions.
_ROLES = ("F", "R", "ER", "P", "EP")
_OTHER_UNITS = re.compile(
    r"[km]hz|m?rad|radians?|kohm\w*|%|percent|pct|rel|relative|var|variance|log\w*|ln|lg"
)


def mentions(text: str) -> str:
    """The vocabulary's letter for each word that it knows, in order."""
    return "".join(
        letter
        for word in _words(text)
        for letter, pattern in _VOCABULARY.items()
        if re.fullmatch(pattern, word)
    )


def column_order(place: str, names: Sequence[str]) -> list[int]:
    """The positions of the five columns. Names that say nothing leave the usual order."""
    roles = _roles(names)
    if all(roles.count(role) == 1 for role in _ROLES):
        order = [roles.index(role) for role in _ROLES]
    elif len(roles) == len(_ROLES) and all(
        set(role) <= set(usual) for role, usual in zip(roles, _ROLES, strict=True)
    ):
        order = list(range(len(_ROLES)))
    else:
        if "F" not in roles:
            _refuse_period(place, "".join(roles))
        role, column = next(
            pair for pair in zip(_ROLES, COLUMNS, strict=True) if roles.count(pair[0]) != 1
        )
        raise ValueError(
            f"{place}: the header {list(names)} has {roles.count(role) or 'no'} columns for the "
            f"{column}. Name one column each freq, rho, err_rho, phase and err_phase."
        )
    _refuse_other_units(place, " ".join(names[position] for position in order))
    return order


def check_description(place: str, text: str) -> None:
    """Refuse a line that lists the columns otherwise, but cannot be matched to them one by one."""
    letters = mentions(text)
    is_title = re.search(r"\b(against|versus|vs|function)\b", text, re.IGNORECASE)
    if is_title or not ({"R", "P"} <= set(letters) and set(letters) & {"F", "T"}):
        return
    if "F" not in letters:
        _refuse_period(place, letters)
    _refuse_other_units(place, text)
    if not re.fullmatch("F+(R+P+|R+E[RE]*P[PE]*)", letters.replace("T", "")):
        raise ValueError(
            f"{place}: {text.strip()!r} seems to list the columns in another order than "
            f"{EXPECTED}. Give each column a one-word name, or delete the line if it is a title."
        )


def _words(text: str) -> list[str]:
    text = re.sub("(?<=[a-z])(?=[A-Z][a-y])", " ", text).lower()
    # Names that run together, such as drho and phaseerr.
    text = re.sub(r"\b(d|e|δ|σ|err|sig)(?=rho|ph[ais]|ρ|φ)", r"\1 ", text)
    text = re.sub(r"(?<=[a-z])(?=err(or)?\b|std\b)", " ", text)
    return re.findall(r"[^\W\d_]+|[%°±]", re.sub(r"1/s\b|'s\b", "", text))


def _roles(names: Sequence[str]) -> list[str]:
    roles: list[str] = []
    for name in names:
        letters = set(mentions(name))
        if len(letters) > 1:
            letters.discard("T")
        # A bare "error" belongs to the column before it.
        if letters == {"E"} and roles[-1:] in (["R"], ["P"]):
            letters.add(roles[-1])
        roles.append("".join(sorted(letters)))
    return roles


def _refuse_period(place: str, letters: str) -> None:
    if "T" in letters:
        raise ValueError(
            f"{place}: the header names a period, but the table needs a frequency. Replace the "
            "column by 1 / period, in Hz, and rename it."
        )


def _refuse_other_units(place: str, text: str) -> None:
    for word in _words(text):
        if _OTHER_UNITS.fullmatch(word):
            raise ValueError(
                f"{place}: the header says {word!r}, but the columns must be {EXPECTED}, with "
                "each error in its value's units. Convert the column, and rename it."
            )
