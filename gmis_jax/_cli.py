"""The command `gmis-jax`."""

import argparse
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import gmis_jax as gm

_METHODS = ("auto", "mixture", "gaussian", "pcn", "prior")


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    arguments = parser.parse_args(argv)
    try:
        arguments.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--out must be a folder that can be written ({error})")
    try:
        if arguments.mesh < 2:
            raise ValueError(f"--mesh must be at least 2, but got {arguments.mesh}")
        problem = getattr(gm.problems, arguments.problem)(arguments.mesh)
        with warnings.catch_warnings():
            # The summary opens with them.
            warnings.simplefilter("ignore", gm.SamplingWarning)
            result = gm.sample(
                problem.prior,
                problem.likelihood,
                method=_method(arguments.method, tempered=arguments.problem == "heat"),
                draws=arguments.draws,
                seed=arguments.seed,
            )
    except ValueError as error:
        parser.error(str(error))
    print(result.summary())
    if not result.draws.size:
        return 130
    path = arguments.out / f"{arguments.problem}.png"
    gm.plot.overview(result, truth=problem.truth).savefig(path, dpi=110)
    print(f"{'figure':<14}{path}")
    return 0 if result.complete else 130


def _method(name: str, tempered: bool) -> gm.Auto | gm.MixtureIS | gm.PCN | gm.PriorIS:
    temperatures = np.linspace(0, 1, 11).tolist() if tempered else None
    if name in ("mixture", "gaussian"):
        return gm.MixtureIS(components=1 if name == "gaussian" else None, temperatures=temperatures)
    return gm.Auto() if name == "auto" else gm.PCN() if name == "pcn" else gm.PriorIS()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="gmis-jax", description=gm.__doc__)
    parser.add_argument("--version", action="version", version=gm.__version__)
    run = parser.add_subparsers(dest="command", required=True).add_parser(
        "run",
        help="solve an example problem, print the summary and write a figure",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    run.add_argument("problem", choices=("ode", "bimodal", "heat"))
    run.add_argument(
        "--method",
        choices=_METHODS,
        default="auto",
        help="Auto, or one of the paper's four schemes",
    )
    run.add_argument("--mesh", type=int, default=100, metavar="N", help="mesh points")
    run.add_argument("--draws", type=int, default=20_000, metavar="N", help="draws to keep")
    run.add_argument("--seed", type=int, default=0, metavar="S", help="random seed")
    run.add_argument(
        "--out", type=Path, default=Path(), metavar="DIR", help="folder for the figure"
    )
    return parser
