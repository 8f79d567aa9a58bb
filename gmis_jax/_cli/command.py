"""The arguments of `gmis-jax`, and what each of its commands does."""

import argparse
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import gmis_jax as gm

from .device_table import PROBLEMS, print_table

_METHODS = ("auto", "mixture", "gaussian", "pcn", "prior")


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    arguments = parser.parse_args(argv)
    if arguments.command == "devices":
        if arguments.draws < 16:
            parser.error(f"--draws must be at least 16, but got {arguments.draws}")
        print_table(arguments.problems, arguments.draws)
        return 0
    readings, doubts = _readings(parser, arguments.problem, arguments.data)
    try:
        arguments.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--out must be a folder that can be written ({error})")
    try:
        if arguments.mesh < 2:
            raise ValueError(f"--mesh must be at least 2, but got {arguments.mesh}")
        if readings is None:
            problem = getattr(gm.problems, arguments.problem)(arguments.mesh)
        else:
            from ..problems._sounding import problem_of

            problem = problem_of(readings, arguments.mesh)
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
    if readings is None:
        figure = gm.plot.overview(result, truth=problem.truth)
    else:
        # Imported late, like gm.plot, so that --help need not wait for matplotlib.
        from .sounding_figure import predictions_of, rms_misfit, sounding_figure

        predictions = predictions_of(problem, result)
        print(f"{'rms misfit':<14}{rms_misfit(readings, predictions):.3f}")
        # Again, since the summary above blames a poor fit on the model.
        _print_remarks("warning", doubts)
        figure = sounding_figure(problem, result, readings, predictions)
    figure.savefig(path, dpi=110)
    print(f"{'figure':<14}{path}")
    return 0 if result.complete else 130


def _readings(
    parser: argparse.ArgumentParser, problem: str, data: Path | None
) -> tuple[np.ndarray | None, list[str]]:
    """Return a sounding's readings and any doubts about them, after saying what was assumed."""
    if problem != "sounding":
        if data is not None:
            parser.error(f"--data is only for sounding: {problem} has its own data")
        return None, []
    if data is None:
        parser.error("sounding needs --data FILE, a table or an EDI, EMTF XML, J- or Z-file")
    from ..problems._table import read_sounding

    try:
        readings, notes, doubts = read_sounding(data)
    except OSError as error:
        parser.error(f"--data must be a file that can be read ({error})")
    except (ImportError, ValueError) as error:
        parser.error(str(error))
    _print_remarks("note", notes)
    _print_remarks("warning", doubts)
    return readings, doubts


def _print_remarks(label: str, remarks: Sequence[str]) -> None:
    for remark in remarks:
        print(f"{label:<14}{remark}", flush=True)


def _method(name: str, tempered: bool) -> gm.Auto | gm.MixtureIS | gm.PCN | gm.PriorIS:
    temperatures = np.linspace(0, 1, 11).tolist() if tempered else None
    if name in ("mixture", "gaussian"):
        return gm.MixtureIS(components=1 if name == "gaussian" else None, temperatures=temperatures)
    return gm.Auto() if name == "auto" else gm.PCN() if name == "pcn" else gm.PriorIS()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="gmis-jax", description=gm.__doc__)
    parser.add_argument("--version", action="version", version=gm.__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    devices = commands.add_parser("devices", help="time example problems on the GPU and the CPU")
    devices.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS)
    devices.add_argument("--draws", type=int, default=20_000, metavar="N", help="draws to keep")
    run = commands.add_parser(
        "run",
        help="solve an example problem, print the summary and write a figure",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    run.add_argument("problem", choices=("ode", "bimodal", "heat", "sounding"))
    run.add_argument(
        "--data",
        type=Path,
        metavar="FILE",
        help="for sounding: an EDI, EMTF XML, J- or Z-file, or a table of frequency (Hz), apparent "
        "resistivity (ohm m), its error, phase (degrees) and its error",
    )
    run.add_argument(
        "--method",
        choices=_METHODS,
        default="auto",
        help="Auto, or one of the paper's four schemes",
    )
    run.add_argument("--mesh", type=int, default=100, metavar="N", help="mesh points, or layers")
    run.add_argument("--draws", type=int, default=20_000, metavar="N", help="draws to keep")
    # "--d" has always been short for --draws, and --data would make it ambiguous.
    run.add_argument(
        "--d", type=int, dest="draws", default=argparse.SUPPRESS, help=argparse.SUPPRESS
    )
    run.add_argument("--seed", type=int, default=0, metavar="S", help="random seed")
    run.add_argument(
        "--out", type=Path, default=Path(), metavar="DIR", help="folder for the figure"
    )
    return parser
