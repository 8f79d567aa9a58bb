"""Solves that an emulator inherits from other runs, whose data, noise or prior may differ."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._base.batching import joined
from .._base.weights import logsumexp, usable
from .._priors.inversion import latents_of
from .._solves.archived import pick_evenly
from .model import Model
from .solves import Solves, columns_of

# The rounds that inherited solves are dealt into. The metric is learned a little in each.
_ROUNDS = 4
# If there is room for only some, this share of it goes to the likeliest. The rest keep the wider
# picture.
_LIKELIEST = 0.75
# They are chosen from so many times as many.
_CONSIDERED = 4
# The values of the fields that are read at once.
_VALUES = 2**22


class Predicted(NamedTuple):
    """Solves that another data set can use, if it has the same model and prior.

    The `predictions` follow the columns of the features. They are NaN where they are not known.
    """

    fields: np.ndarray
    predictions: np.ndarray
    extras: np.ndarray

    @classmethod
    def of(cls, solves: Solves, model: Model) -> "Predicted":
        parts = zip(model.readers, _by_reader(solves.features, model), strict=True)
        predictions = np.hstack([reader.outputs(block.astype(float)) for reader, block in parts])
        return cls(solves.fields, predictions, solves.extras)

    def append_to(self, earlier: "Predicted | None", most: int) -> "Predicted":
        """Return the latest `most` of the `earlier` solves and these."""
        is_alike = earlier and [part.shape[1] for part in earlier] == [
            part.shape[1] for part in self
        ]
        return Predicted(*(part[-most:] for part in joined([earlier] * bool(is_alike) + [self])))

    def for_model(self, model: Model) -> Solves | None:
        """Return the solves as `model` reads them, less any that lack a prediction of its data."""
        parts = zip(model.readers, _by_reader(self.predictions, model), strict=True)
        with np.errstate(all="ignore"):
            features = np.hstack([reader.features(block, np) for reader, block in parts])
        features, groups = features.astype(self.fields.dtype), columns_of(model.sizes)
        lacks = [
            np.isnan(features[:, group]).any(axis=1)
            & ~np.isnan(self.predictions[:, group]).all(axis=1)
            for group in groups
        ]
        tamed, rounds = (
            model.mask_failures([features[:, group] for group in groups]),
            np.zeros(len(features), int),
        )
        solves = Solves(self.fields, tamed, self.extras, rounds, rounds > 0)
        return None if (is_lacking := np.any(lacks, axis=0)).all() else solves.take(~is_lacking)


@dataclasses.dataclass
class Exchange:
    """What a run is `given` by other data sets, and what it has `solved` for the next."""

    given: Predicted | None
    solved: Predicted | None = None


def _by_reader(columns: np.ndarray, model: Model) -> list[np.ndarray]:
    return [columns[:, group] for group in columns_of([reader.size for reader in model.readers])]


def from_archives(model: Model, most: int) -> Solves | None:
    """Return the solves that every black box has archived, at fields which the prior can give."""
    parts = list(_read(model, _CONSIDERED * most))
    return Solves.of(parts) if parts else None


def _read(model: Model, most: int) -> Iterator[Solves]:
    evaluator, outside = model.evaluator, model.evaluator.outside
    digests, size = pick_evenly(outside.archived_digests(), most), evaluator.unknowns.layout.size
    rows = int(np.clip(_VALUES // size, 1, model.prior.rows))
    for start in range(0, len(digests), rows):
        fields, solves = outside.archived_solves(digests[start : start + rows])
        latents, is_possible = latents_of(evaluator.unknowns, fields)
        outputs, by_term = evaluator.of_known_solves(latents, solves, rows)
        if is_possible.any():
            yield model.as_solves(latents, outputs, by_term).take(is_possible)


def deal_into_rounds(solves: Solves, model: Model, most: int, key: np.ndarray) -> Solves:
    """Deal up to `most` solves into rounds from 1 on, as if this run had solved them.

    The less likely half comes first, as in a run that has yet to find the posterior. The rest are
    shuffled, so that an emulator of the earlier rounds can be compared with the last.
    """
    generator, groups = np.random.default_rng(key), columns_of(model.sizes)
    pairs = zip(model.links, groups, strict=True)
    values = np.column_stack([link.values(solves.features[:, group]) for link, group in pairs])
    order = np.argsort(logsumexp(usable(values) + model.evaluator.branch_log_weights))
    if len(order) > most:
        best = int(_LIKELIEST * most)
        others = generator.choice(len(order) - best, most - best, replace=False)
        order = np.append(order[np.sort(others)], order[-best:])
    worse, better = np.split(order, [len(order) // 2])
    parts = [worse, *np.array_split(generator.permutation(better), _ROUNDS - 1)]
    parts = [group for group in parts if len(group)]
    rounds = np.repeat(1 + np.arange(len(parts)), list(map(len, parts)))
    return solves.take(np.concatenate(parts))._replace(rounds=rounds, is_scout=rounds < 0)
