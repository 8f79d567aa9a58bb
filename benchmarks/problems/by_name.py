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


def case_of(name: str, path: str | None = None) -> cases.Case:
    """Freyberg's aquifer needs the `path` of its script."""
    return unshipped.freyberg(str(path)) if name == "freyberg" else _OURS[name]()
