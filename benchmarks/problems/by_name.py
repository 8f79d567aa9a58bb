"""Every problem that the sections ask for by name."""

from benchmarks.problems import cases, held_out, large_cases, profiles, unshipped

_OURS = {
    **cases.CASES,
    **large_cases.LARGE,
    "ode_like": cases.ode_like,
    "beam": profiles.beam,
    "basin": held_out.basin,
    "river": held_out.river,
}
OUTSIDE = {"sounding": unshipped.sounding, "freyberg": unshipped.freyberg}


def case_of(name: str, path: str | None = None) -> cases.Case:
    """An outside problem needs the `path` of its file."""
    return OUTSIDE[name](str(path)) if name in OUTSIDE else _OURS[name]()
