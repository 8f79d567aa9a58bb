"""Which column is which, from the names and units in a header."""

import re
from collections.abc import Sequence
from typing import NamedTuple

COLUMNS = ("frequency", "apparent resistivity", "resistivity error", "phase", "phase error")
SHORT_NAMES = ("freq", "rho", "err_rho", "phase", "err_phase")
EXPECTED = "frequency (Hz), apparent resistivity (ohm m), its error, phase (degrees), its error"
NAMING = "Name one column each freq (or period), rho, err_rho, phase and err_phase."

# One letter for each thing that a name can mention: frequency, period, resistivity, phase, error.
_VOCABULARY = {
    "F": r"fr[eé][qck]\w*|f|[km]?hz|hertz|частота|гц",
    "T": r"p[eé]riod\w*|per[ií]odo|per|t|s|se[ck]s?|se[ck][ou]nd[es]?[ns]?|период",
    "R": r"(?:app)?(?:rho\w*|r[eé]sist\w*|res)|roa?|ρa?|\w*widerstand|k?ohm\w*|ωm?|сопрот\w*|ом",
    "P": r"phas\w*|ph[is]?|pha|fase|φ|ϕ|deg\w*|grad|°|m?rad|radians?|фаз\w*",
    "E": r"err\w*|std\w*|s?dev\w*|s[de]|sig|sigma|σ|unc\w*|delta|δ|d|e|±"
    r"|\w*fehler|incert\w*|ошиб\w*",
}
# What each of the five columns mentions.
_ROLES = ("F", "R", "ER", "P", "EP")
_OTHER_UNITS = re.compile(
    r"[km]hz|m?rad|radians?|kohm\w*|%|percent|pct|rel|relative|var|variance|log\w*|ln|lg"
)
_OTHER_TIMES = re.compile(
    r"[mµμun]s(ecs?)?|(milli|micro)\w*|min|mins|minutes?|h|hrs?|hours?|days?|sqrt\w*|root|√|мс"
)


class Header(NamedTuple):
    """Where the five columns are, whether the first holds periods, and whether any name says so."""

    order: tuple[int, ...]
    periods: bool
    names_columns: bool

    @property
    def columns(self) -> tuple[str, ...]:
        return ("period", *COLUMNS[1:]) if self.periods else COLUMNS


NO_HEADER = Header(tuple(range(len(COLUMNS))), periods=False, names_columns=False)


def mentions(text: str) -> str:
    """Return the vocabulary's letter for each word of `text` that it knows, in order."""
    return "".join(
        letter
        for word in _words(text)
        for letter, pattern in _VOCABULARY.items()
        if re.fullmatch(pattern, word)
    )


def read_header(place: str, names: Sequence[str]) -> Header:
    """Find the five columns by their names, or refuse the header."""
    roles = _roles(names)
    periods = "T" in roles and "F" not in roles
    if periods:
        roles = ["F" if role == "T" else role for role in roles]
    if all(roles.count(role) == 1 for role in _ROLES):
        order = [roles.index(role) for role in _ROLES]
    elif _names_errors_with_their_values(names, roles):
        order = list(range(len(_ROLES)))
    else:
        role, column = next(
            pair for pair in zip(_ROLES, COLUMNS, strict=True) if roles.count(pair[0]) != 1
        )
        raise ValueError(
            f"{place}: the header {list(names)} has {roles.count(role) or 'no'} columns for the "
            f"{column}. {NAMING}"
        )
    first = names[order[0]]
    if {"F", "T"} <= set(mentions(first)):
        raise ValueError(
            f"{place}: {first!r} names both a frequency and a period. Call the column freq if it "
            "is in Hz, or period if it is in seconds."
        )
    _refuse_other_units(place, " ".join(names[position] for position in order))
    if periods:
        _refuse_other_units(place, first, _OTHER_TIMES)
    return Header(tuple(order), periods, names_columns=True)


def read_description(place: str, text: str) -> Header | None:
    """Read a line that lists the columns, but cannot be matched to them one by one."""
    letters = mentions(text)
    is_title = re.search(r"\b(against|versus|vs|function)\b", text, re.IGNORECASE)
    if is_title or not ({"R", "P"} <= set(letters) and set(letters) & {"F", "T"}):
        return None
    _refuse_other_units(place, text)
    if re.fullmatch("F+(R+P+|R+E[RE]*P[PE]*)", letters.replace("T", "")):
        return NO_HEADER._replace(names_columns=True)
    # Without the errors it may be a title, such as "Long period resistivity and phase".
    if re.fullmatch("T+R+E[RE]*P[PE]*", letters):
        _refuse_other_units(place, text, _OTHER_TIMES)
        return NO_HEADER._replace(periods=True, names_columns=True)
    raise ValueError(
        f"{place}: {text.strip()!r} seems to list other columns, or in another order, than "
        f"{EXPECTED}. Give each column a one-word name, or delete the line if it is a title."
    )


def _names_errors_with_their_values(names: Sequence[str], roles: Sequence[str]) -> bool:
    """Return whether the order is the usual one, with an error under its value's name or none.

    A line of units alone is such a header, and so is one with merged cells.
    """
    return len(roles) == len(_ROLES) and all(
        role == usual or ("E" in usual and names[at] in ("", names[at - 1]))
        for at, (role, usual) in enumerate(zip(roles, _ROLES, strict=True))
    )


def _words(text: str) -> list[str]:
    text = re.sub("(?<=[a-z])(?=[A-Z][a-y])", " ", text).lower()
    # Names that run together, such as drho and phaseerr.
    text = re.sub(r"\b(d|e|δ|σ|err|sig)(?=rho|ph[ais]|ρ|φ)", r"\1 ", text)
    text = re.sub(r"(?<=[a-z])(?=err(or)?\b|std\b)", " ", text)
    text = re.sub(r"\+/?-", "±", re.sub(r"\bs_?(?=rho|ph[ais])", "sig ", text))
    # A reciprocal turns a frequency into a period, and the reverse.
    text = re.sub(r"1\s*/\s*(f|freq\w*|hz)\b", " period ", text)
    seconds = r"(t|s|sec\w*|period)"
    text = re.sub(rf"((1|c|cycles?)\s*/\s*|(?<=\S)[ _(]+per[ _]){seconds}\b", " hz ", text)
    text = re.sub(rf"\b{seconds}[\^*({{ ]*(-1|⁻¹)", " hz ", text)
    return re.findall(r"[^\W\d_]+|[%°±√]", re.sub(r"'s\b", "", text))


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


def _refuse_other_units(place: str, text: str, units: re.Pattern[str] = _OTHER_UNITS) -> None:
    for word in _words(text):
        if units.fullmatch(word):
            raise ValueError(
                f"{place}: the header says {word!r}, but the columns must be {EXPECTED}, with "
                "each error in its value's units, and any period in seconds. Convert the column, "
                "and rename it."
            )
