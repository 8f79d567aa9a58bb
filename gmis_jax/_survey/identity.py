"""What tells one data set from another, and one model from another."""

import hashlib
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

from .._likelihoods.branches import Structure, structure_of
from .._likelihoods.values import LogLikelihood
from .._models.black_box import BlackBox
from .._priors.unknowns import Prior
from .witness import Witness


class DataSet(NamedTuple):
    """One data set of a survey.

    Those with an equal `model` can learn from each other's solves, and share a `witness`.
    """

    key: Any
    prior: Prior
    likelihood: LogLikelihood
    model: Hashable
    witness: Witness

    @property
    def name(self) -> str:
        return name_of(self.key)

    @property
    def seed(self) -> int:
        """A seed from the name, so that no other data set's place in the list changes it."""
        return int(digest(self.name), 16)

    @property
    def data_digest(self) -> str:
        noises = [term.noise for term in structure_of(self.likelihood).terms if term.noise]
        arrays = [
            part for noise in noises for part in (noise.observations.flat, noise.fingerprint())
        ]
        # Rounded, so that data which are computed afresh on another machine are still the same.
        numbers = (f"{x:.9g}" for array in arrays if array is not None for x in array.tolist())
        return digest(" ".join(numbers))


def data_sets_of(prior: Prior, likelihoods: Any) -> list[DataSet]:
    if (
        callable(likelihoods)
        or isinstance(likelihoods, str)
        or not isinstance(likelihoods, Iterable)
    ):
        raise TypeError(
            "`likelihoods` must be a list or a dict with one likelihood for each data set, but got "
            f"a {type(likelihoods).__name__}. For one data set, use gm.sample."
        )
    is_keyed = isinstance(likelihoods, Mapping) or hasattr(likelihoods, "iloc")
    found, witnesses = [], dict[Hashable, Witness]()
    for key, likelihood in likelihoods.items() if is_keyed else enumerate(likelihoods):  # type: ignore[attr-defined]
        try:
            model = _model_of(structure_of(likelihood))
        except TypeError as error:
            raise TypeError(f"In `likelihoods[{key!r}]`: {error}") from None
        witness = witnesses.setdefault(model, Witness(prior, likelihood))
        found.append(DataSet(key, prior, likelihood, model, witness))
    if not found:
        raise ValueError("`likelihoods` is empty. Pass one likelihood for each data set.")
    if len({data_set.name for data_set in found}) < len(found):
        raise ValueError("The keys of `likelihoods` must differ as text too, as 1 and '1' do not.")
    return found


def name_of(key: Any) -> str:
    return ", ".join(map(str, key if isinstance(key, tuple) else [key]))


def digest(text: str) -> str:
    return hashlib.blake2b(text.encode(errors="backslashreplace"), digest_size=8).hexdigest()


def _model_of(structure: Structure) -> Hashable:
    """Identify a model by its functions, and the order and unit in which the data read them."""
    parts: list[Hashable] = [tuple(branch.terms for branch in structure.branches)]
    for term in structure.terms:
        for model, reader in term.sources:
            function, folder = (
                (model.fn, model.folder) if isinstance(model, BlackBox) else (model, "")
            )
            # A bound method is a new object each time that it is looked up.
            owner, bare = (
                getattr(function, "__self__", None),
                getattr(function, "__func__", function),
            )
            parts += [id(owner), id(bare), str(folder), reader.size, str(reader.target.unit)]
        labels = term.noise and term.noise.observations.labels
        parts.append(tuple(map(tuple, labels or ())))
    return tuple(parts)
