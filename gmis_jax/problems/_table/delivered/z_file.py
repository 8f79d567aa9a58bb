"""The Z-files of Gary Egbert's EMTF: .zss, .zrr and .zmm."""

import re
from collections.abc import Sequence

from .impedance import NO_IMPEDANCE, Impedances
from .parser import DAMAGED, SEVERAL_SOUNDINGS, numbers_on, parser_and_copy

COUNTS = r"number\sof\schannels\s*(\d+)\s*number\sof\sfrequencies\s*(\d+)"
_CHANNEL = re.compile(r"\s*(\d+\s+\S+\s+\S+)\s.*\b([EH][xyz])\s*$", re.IGNORECASE)
_HEAD = ["TRANSFER FUNCTIONS", "", "EMTF", "sounding", "coordinate 0 0 declination 0"]


def read(lines: Sequence[str]) -> Impedances:
    counts = re.findall(COUNTS, "\n".join(lines), re.IGNORECASE)
    if len(counts) > 1:
        raise ValueError(SEVERAL_SOUNDINGS)
    channel_count, period_count = map(int, counts[0])
    starts = [at for at, line in enumerate(lines) if re.match(r"\s*period\s*:", line, re.I)]
    # With no period at all, mt-metadata would look for one for ever.
    if not starts or len(starts) != period_count:
        raise ValueError(f"it promises {period_count} periods, but has {len(starts)}. {DAMAGED}")
    channels = [found for line in lines[: starts[0]] if (found := _CHANNEL.match(line))]
    if not {"ex", "ey"} <= {channel[2].lower() for channel in channels}:
        raise ValueError(NO_IMPEDANCE)
    copy = [*_HEAD, f"number of channels {channel_count} number of frequencies {period_count}"]
    copy += [f"{' '.join(channel[1].split())} sounding {channel[2]}" for channel in channels]
    for start, end in zip(starts, [*starts[1:], len(lines)], strict=True):
        copy += _period_block(list(enumerate(lines[start:end], start + 1)), channel_count - 2)
    with parser_and_copy("ZMM", ".zmm", copy) as (station, path):
        station.read(path, get_elevation=False, rotate_to_measurement_coordinates=False)
        # This also corrects for sensors that were not at right angles.
        tensors, errors = station.calculate_impedance()
        if tensors is None:
            raise ValueError("its channels have no two distinct azimuths")
        return Impedances(1 / station.periods, tensors, errors)


def _period_block(lines: Sequence[tuple[int, str]], outputs: int) -> list[str]:
    block, count = [], 0
    for number, line in lines:
        if re.match(r"\s*(period|number|transfer|inverse|residual)", line, re.IGNORECASE):
            block.append(" ".join(line.lower().split()))
        elif values := numbers_on(number, line):
            block.append(" ".join(map(str, values)))
            count += len(values)
    # Two complex numbers for each output, then a triangle each for the signal and the residuals.
    expected = 4 * outputs + 6 + outputs * (outputs + 1)
    if count != expected:
        raise ValueError(
            f"the period on line {lines[0][0]} has {count} numbers, not {expected}. {DAMAGED}"
        )
    return block
