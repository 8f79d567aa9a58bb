"""What `sample_each` returns."""

import collections
import textwrap
from collections.abc import Callable, Iterator, Mapping
from typing import Any, final

import numpy as np

from .._results.result import Result
from .._storage.datasets import field_dataset, named_parts
from .._storage.names import variable_names
from .identity import name_of

_QUANTILES = (0.05, 0.5, 0.95)
# The keys that a line of the summary lists.
_LISTED = 12


@final
class Survey(Mapping[Any, Result]):
    """Each data set's `Result`, by its position or key. Read `summary()` first.

    Attributes:
        errors: The exception of each data set that raised one, and so has no result.
    """

    def __init__(self, keys: list[Any], load: Callable[[Any], Result] | None) -> None:
        self.errors: dict[Any, Exception] = {}
        self._keys, self._load = keys, load
        self._results: dict[Any, Result | None] = {}
        self._warned: dict[Any, list[str]] = {}

    def _note(self, key: Any, codes: list[str], result: Result | None = None) -> None:
        """Note that a data set is done.

        A result that was saved is not kept.
        """
        self._results[key] = result
        if codes:
            self._warned[key] = codes

    @property
    def _doubtful(self) -> int:
        return len(self._warned) + len(self.errors)

    def __getitem__(self, key: Any) -> Result:
        if key in self.errors:
            raise KeyError(f"Data set {key!r} has no result, as it raised {self.errors[key]!r}.")
        result = self._results[key]
        return result or self._load(key)  # type: ignore[misc]

    def __contains__(self, key: object) -> bool:
        return key in self._results

    def __iter__(self) -> Iterator[Any]:
        return (key for key in self._keys if key in self._results)

    def __len__(self) -> int:
        return len(self._results)

    def summary(self) -> str:
        """Say how many data sets are done, and which of them need a second look.

        Returns:
            A line for the count with no warning, and then the other data sets by their cause.
        """
        causes = collections.defaultdict(list)
        for key in self._keys:
            if key in self.errors:
                error = self.errors[key]
                causes[f"raised {type(error).__name__}"].append(key)
            elif key not in self._results:
                causes["were not run"].append(key)
            elif key in self._warned:
                causes[f"warned of {self._warned[key][0]}"].append(key)
        sound = len(self) - len(self._warned)
        lines = [f"{sound:,} of {len(self._keys):,} data sets ended with no warning."]
        for cause, keys in causes.items():
            names = [name_of(key) for key in keys[:_LISTED]] + ["…"] * (len(keys) > _LISTED)
            line = f"{len(keys):,} {cause}: {'; '.join(names)}"
            lines.append(textwrap.fill(line, 88, subsequent_indent="  "))
        return "\n".join(lines)

    def __repr__(self) -> str:
        return self.summary()

    def to_xarray(self) -> Any:
        """Collect the statistics of all the results, reading one result at a time.

        Returns:
            A `Dataset` along the dimension `data_set`. Each unknown, hyperparameter and extra has
            its `_mean`, its `_std`, and its `_quantiles` at 5%, 50% and 95%. With `keep`, the
            unknowns have no quantiles. Beside them stand each run's main figures, and the codes
            of its `warnings`.
        """
        import xarray as xr

        keys = list(self)
        is_plain = len({type(key) for key in keys}) < 2 and not any(map(np.ndim, keys))
        labels = np.array(keys if is_plain else list(map(name_of, keys)))
        if not keys:
            return xr.Dataset(coords={"data_set": labels})
        parts = [_as_dataset(self[key]) for key in keys]
        return xr.concat(parts, "data_set", join="outer").assign_coords(data_set=labels)


def _as_dataset(result: Result) -> Any:
    means, stds = named_parts(result._mean, "u"), named_parts(result._std, "u")
    draws = {} if result._is_reduced else named_parts(result.draws, "u")
    tables = [
        {"mean": means[name], "std": stds[name]}
        | ({"quantiles": _statistics(draws[name])["quantiles"]} if draws else {})
        for name in means
    ]
    derived = [*result.hyperparameters.items(), *result.extras.items()]
    tables += [_statistics(samples) for _, samples in derived]
    names = variable_names([*means, *(name for name, _ in derived)])
    by_name = dict(zip(names, tables, strict=True))
    frame = field_dataset(
        {name: table["mean"] for name, table in by_name.items()}, result._meshes, ()
    )
    dataset = frame.drop_vars(names).assign_coords(quantile=list(_QUANTILES))
    for name, table in by_name.items():
        for kind, values in table.items():
            dataset[f"{name}_{kind}"] = (
                ("quantile",) * (kind == "quantiles") + frame[name].dims,
                values,
            )
    for name in ("log_evidence", "approximation_error", "num_evaluations"):
        dataset[name] = np.nan if (figure := getattr(result, name)) is None else figure
    dataset["misfit"] = max(result._misfits.values(), default=np.nan)
    dataset["warnings"] = " ".join(warning.code for warning in result.warnings)
    return dataset


def _statistics(draws: np.ndarray) -> dict[str, np.ndarray]:
    shape = draws.shape[2:]
    rows = draws.reshape(-1, *shape) if draws.size else np.full((1, *shape), np.nan)
    quantiles = np.quantile(rows, _QUANTILES, axis=0)
    return {"mean": rows.mean(axis=0), "std": rows.std(axis=0), "quantiles": quantiles}
