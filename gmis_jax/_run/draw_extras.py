"""The extras of the kept draws, by name."""

import collections

import numpy as np

from .._solves.assessment import Assessment


def name_extras(
    assessment: Assessment, columns: np.ndarray, branches: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the draws' extras by name.

    Each draw has those of the branch that it was given, and NaN for one that its branch lacks.

    Models that hold at once keep extras of the same name apart, as "data set.name".
    """
    structure, by_name = assessment.structure, collections.defaultdict(list)
    for number, extras in zip(assessment.owners, assessment.split_extras(columns), strict=True):
        in_branch = np.array([number in branch.terms for branch in structure.branches])
        for name, values in extras.items():
            by_name[name].append((number, in_branch, values))
    found: dict[str, np.ndarray] = {}
    for name, versions in by_name.items():
        is_alike = len({values.shape for *_, values in versions}) == 1
        is_one = is_alike and np.sum([mask for _, mask, _ in versions], axis=0).max() == 1
        for number, in_branch, values in versions:
            key = name if is_one else f"{structure.terms[number].name or number}.{name}"
            while not is_one and (key in found or key in by_name):
                key += "_"
            holds = in_branch[branches]
            found.setdefault(key, np.full_like(values, np.nan))[holds] = values[holds]
    return found
