"""Detect workers whose solves are wrong with no error.

A worker imports the model's modules afresh, so it lacks whatever the user's script set in them. And
solves that run side by side disturb each other if the program has fixed file names.
"""

import collections
from collections.abc import Mapping, Sequence

import numpy as np

from .._models.external_model import ModelError
from .checker import Checker, choose_tolerances, describe_change, has_solved
from .sameness import OUTPUT, Change, Reading, find_change

# One failure that does not recur may be a mishap, so it takes this many to show a collision.
_RECOVERIES = 2


def require_sound_workers(
    checker: Checker,
    fields: np.ndarray,
    readings: Sequence[Reading],
    failures: Mapping[int, str],
    count: int,
) -> None:
    """Solve `count` of a batch's fields again, alone and if possible in this process."""
    solver, reader = checker.solver, checker.reader
    if solver.is_parallel:
        _require_failures_to_recur(checker, fields, failures)
    rows = _most_suspect_first(readings)[:count]
    # An extra may differ between hosts on purpose, as a solve's wall time does.
    expected = [{OUTPUT: readings[row][OUTPUT]} for row in rows]
    tolerances = choose_tolerances(reader, list(filter(has_solved, readings)))
    here = solver.copy_to_this_process()

    in_this_process = [checker.read(fields[row], here) for row in rows[:1]] if here else []
    if not (in_this_process and has_solved(in_this_process[0])):
        # The solver may exist only on the workers.
        if solver.is_parallel:
            _require_independence(checker, fields[rows], expected, tolerances)
        return
    in_this_process += [checker.read(fields[row], here) for row in rows[1:]]
    if not all(map(has_solved, in_this_process)):
        return
    change = find_change(
        expected, in_this_process, tolerances, lambda row: checker.read(fields[rows[row]], here)
    )
    if change is None:
        return
    field, wanted = fields[rows[change.row]], in_this_process[change.row]
    if solver.is_parallel:
        _require_independence(checker, field[None], [expected[change.row]], tolerances)
    # The user's executor may be set up to differ. If a new process agrees with this one, then the
    # script has set nothing that its workers could lack.
    if solver.may_differ_on_purpose:
        afresh = checker.read(field, solver.solve_in_a_new_process)
        if not find_change([{OUTPUT: wanted[OUTPUT]}], [afresh], tolerances):
            return
    raise ModelError(
        "The model gives another result on a worker than in this process: "
        f"{describe_change(reader, change)}. Workers import its modules afresh, so they lack "
        "whatever your script set in them, such as `solver.GAIN = 1`. Make those settings inside "
        "the function that you give to BlackBox, or in your executor's `initializer`, or pass "
        "executor=ThreadPoolExecutor(n), whose threads share them."
    )


def _most_suspect_first(readings: Sequence[Reading]) -> list[int]:
    """Return the rows that solved. One that has another's output may have read its files."""
    outputs = {row: r[OUTPUT].tobytes() for row, r in enumerate(readings) if has_solved(r)}
    copies = collections.Counter(outputs.values())
    return sorted(outputs, key=lambda row: (copies[outputs[row]] == 1, outputs[row]))


def _require_failures_to_recur(
    checker: Checker, fields: np.ndarray, failures: Mapping[int, str]
) -> None:
    # A timeout or a dead worker is too costly to repeat.
    rows = [row for row, reason in sorted(failures.items()) if reason.startswith("Traceback")]
    tried = rows[:_RECOVERIES] if len(rows) >= _RECOVERIES else []
    if tried and all(has_solved(checker.read(fields[row])) for row in tried):
        raise _collision(checker, None)


def _require_independence(
    checker: Checker,
    fields: np.ndarray,
    expected: Sequence[Reading],
    tolerances: Mapping[str, np.ndarray | float],
) -> None:
    alone = [checker.read(field) for field in fields]
    if all(map(has_solved, alone)) and (
        change := find_change(expected, alone, tolerances, lambda row: checker.read(fields[row]))
    ):
        raise _collision(checker, change)


def _collision(checker: Checker, change: Change | None) -> ModelError:
    what = describe_change(checker.reader, change) if change else "fields that failed now solve"
    remedy = (
        "Make it write only inside its working folder"
        if checker.solver.has_folder
        else "If it uses fixed file names, pass BlackBox(folder=...), which gives each worker its "
        "own copy of that folder"
    )
    return ModelError(
        f"The model gives another result alone than beside other solves ({what}), so its workers "
        f"disturb each other. {remedy}, or use one worker."
    )
