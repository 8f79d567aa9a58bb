"""Soundings in the field's formats: mt-metadata's samples, and small files with known answers."""

import importlib.util
import re
import sys
from pathlib import Path

import numpy as np
import pytest

import gmis_jax as gm
from gmis_jax.problems._table import read_sounding
from gmis_jax.problems._table.delivered.impedance import Impedances, determinant_readings

SAMPLES = Path(importlib.util.find_spec("mt_metadata").origin).parent / "data/transfer_functions"
FORMATS = {
    "tf_edi_metronix.edi": "an EDI file",
    "NMX20.xml": "an EMTF XML file",
    "tf_jfile.j": "a J-file",
    "tf_zmm.zmm": "a Z-file",
}
FREQUENCIES = np.array([10, 1, 0.1])
# An earth of 100 Ω m and 30°, in mV/km/nT, with errors of 10% on each mode.
Z = np.sqrt(500 * FREQUENCIES) * np.exp(1j * np.radians(30))
ROWS = [[f, 100, 10 * 2**0.5, 30, np.degrees(0.1 / 2**0.5)] for f in FREQUENCIES]
IN_OHMS = 4e-4 * np.pi


@pytest.fixture
def read(tmp_path):
    def read_text(text, name="site", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return read_sounding(tmp_path / name)

    return read_text


def sample(name):
    return (SAMPLES / name).read_text(encoding="utf-8")


def edi(blocks, head=""):
    data = "".join(
        f">{keyword} //3\n{' '.join(map(str, values))}\n"
        for keyword, values in {"FREQ": FREQUENCIES, **blocks}.items()
    )
    return f">HEAD\n{head}\n>=MTSECT\n{data}>END\n"


def modes(xy=Z, yx=-Z):
    return {
        f"Z{mode}{part}": values
        for mode, z in {"XY": xy, "YX": yx}.items()
        for part, values in {"R": z.real, "I": z.imag, ".VAR": abs(0.1 * z) ** 2}.items()
    }


def resistivities(yx_phase):
    return {
        keyword: [value] * 3
        for mode, phase in {"XY": 30, "YX": yx_phase}.items()
        for keyword, value in {
            f"RHO{mode}": 100,
            f"PHS{mode}": phase,
            f"PHS{mode}.ERR": np.degrees(0.1),
        }.items()
    }


def j_file(label, z=Z, periods=1 / FREQUENCIES):
    return "site\n" + "".join(
        f"{name} {label}\n3\n"
        + "".join(
            f"{period} {value.real} {value.imag} {abs(value) / 10} 1\n"
            for period, value in zip(periods, values, strict=True)
        )
        for name, values in {"ZXY": z, "ZYX": -z}.items()
    )


def j_resistivities():
    error = np.degrees(0.1)
    return "".join(
        f"{name}\n3\n"
        + "".join(f"{1 / f} 100 {p} 120 80 {p + error} {p - error} 1 1\n" for f in FREQUENCIES)
        for name, p in {"RXY": 30, "RYX": -150}.items()
    )


def xml(units, z):
    def element(tag, xy, yx):
        values = f'<value output="Ex" input="Hy">{xy}</value><value output="Ey" input="Hx">{yx}'
        return f'<{tag} units="{units}">{values}</value></{tag}>'

    periods = "".join(
        f'<Period value="{1 / f}">'
        + element("Z", f"{v.real} {v.imag}", f"{-v.real} {-v.imag}")
        + element("Z.VAR", abs(v / 10) ** 2, abs(v / 10) ** 2)
        + "</Period>"
        for f, v in zip(FREQUENCIES, z, strict=True)
    )
    return f"<EM_TF><Notes>R & D</Notes><Data>{periods}</Data></EM_TF>"


def z_file():
    channels = "1 0 0 a Hx\n2 90 0 a Hy\n3 0 0 a Ex\n4 90 0 a Ey\n"
    return (
        f"long period station\nnumber of channels 4 number of frequencies 3\n{channels}"
        + "".join(
            f"period : {1 / f} decimation level 1 freq. band from 1 to 2\n"
            "number of data point 9 sampling freq. 8 Hz\n"
            f"Transfer Functions\n0 0 {z.real} {z.imag}\n{-z.real} {-z.imag} 0 0\n"
            "Inverse Coherent Signal Power Matrix\n1 0\n0 0 1 0\n"
            f"Residual Covariance\n{abs(z / 10) ** 2} 0\n0 0 {abs(z / 10) ** 2} 0\n"
            for f, z in zip(FREQUENCIES, Z, strict=True)
        )
    )


SAME_EARTH = {
    "edi": edi(modes()),
    "edi in ohms": edi(modes(IN_OHMS * Z, -IN_OHMS * Z), "UNITS=ohm"),
    "edi with the other sign of time": edi(modes(Z.conj(), -Z.conj())),
    "edi with both modes reversed": edi(modes(-Z, Z)),
    "edi with one mode reversed": edi(modes(Z, Z)),
    "edi of resistivities": edi(resistivities(-150)),
    "edi of folded resistivities": edi(resistivities(30)),
    "j": j_file("field units"),
    "j in ohms": j_file("SI units (ohms)", IN_OHMS * Z),
    "j from BIRRP": "#BIRRP\n" + j_file("S.I."),
    "j whose resistivities settle the units": j_file("", IN_OHMS * Z) + j_resistivities(),
    "j of frequencies": j_file("", periods=-FREQUENCIES),
    "j of resistivities": "site\n" + j_resistivities(),
    "xml": xml("[mV/km]/[nT]", Z),
    "xml in V/m/T": xml("[V/m]/[T]", 1000 * Z),
    "xml in ohms": xml("[V/m]/[A/m]", IN_OHMS * Z),
    "z without a tipper": z_file(),
    "z pasted from a web page": z_file().replace(" ", "\xa0"),
}


@pytest.mark.parametrize("case", SAME_EARTH)
def test_every_format_unit_and_sign_gives_the_same_earth(read, case):
    readings, _, doubts = read(SAME_EARTH[case])
    # mt-metadata holds a Z-file in single precision.
    np.testing.assert_allclose(readings, ROWS, rtol=1e-6)
    assert not doubts


@pytest.mark.parametrize("name", [*FORMATS, "tf_edi_phoenix.edi"])
def test_a_sample_gives_the_root_of_its_determinant_quietly(name):
    from loguru import logger
    from mt_metadata.transfer_functions.core import TF

    logged = []
    sink = logger.add(logged.append)
    data = gm.problems.sounding(SAMPLES / name, 4).data
    logger.remove(sink)
    assert not logged
    station = TF(SAMPLES / name)
    station.read()
    order = np.argsort(station.period)
    determinant = np.linalg.det(station.impedance)[order]
    # BIRRP has the other sign of time.
    determinant = determinant.conj() if name.endswith(".j") else determinant
    ln_resistivity, phase = np.split(np.asarray(data), 2)
    found = 5 * np.exp(ln_resistivity + 2j * phase) / station.period[order]
    np.testing.assert_allclose(found, determinant, rtol=1e-5)
    assert 0 < np.median(phase) < np.pi / 2


def test_errors_match_the_scatter_of_perturbed_tensors():
    tensor, errors = np.array([[2 + 1j, 5 + 4j], [-3 - 4j, 1j]]), np.array([[1, 2], [3, 9]]) / 100
    noise = np.random.default_rng(0).normal(size=(10_000, 2, 2, 2)) @ [1, 1j]
    many = Impedances(np.ones(10_000), tensor + errors * noise, np.tile(errors, (10_000, 1, 1)))
    readings, _ = determinant_readings(many)
    # Four standard errors of a standard deviation.
    np.testing.assert_allclose(readings[:, 1::2].std(0), readings[:, 2::2].mean(0), rtol=0.03)


@pytest.mark.parametrize("name", FORMATS)
def test_the_name_encoding_and_line_ends_change_nothing(read, name):
    expected = read_sounding(SAMPLES / name).readings.tolist()
    assert read(sample(name), name.upper(), "utf-8-sig").readings.tolist() == expected
    assert read(sample(name).replace("\n", "\r\n"), "a.txt", "utf-16").readings.tolist() == expected


@pytest.mark.parametrize(
    "text",
    [
        edi(modes() | {"ZXYR": [1e32, *Z.real[1:]]}),
        edi(modes() | {"ZYXI": [-999, *-Z.imag[1:]]}, "EMPTY=-999"),
        edi(modes() | {"ZXYI": ["*****", *Z.imag[1:]]}),
        j_file("").replace(str(Z[0].real), "-999.0", 1),
        j_file("").replace(" 1\n", " -1\n", 1),
        xml("ohm", IN_OHMS * Z).replace(str((IN_OHMS * Z)[0].real), "1e32", 1),
    ],
    ids=range(6),
)
def test_a_frequency_with_a_missing_mode_is_left_out(read, text):
    readings, notes, _ = read(text)
    np.testing.assert_allclose(readings, ROWS[1:])
    assert "1 of 3 frequencies lack Zxy or Zyx" in notes[0]


def test_one_mode_alone_keeps_its_own_error(read):
    readings, notes, _ = read(edi({k: v for k, v in modes().items() if "YX" in k}))
    np.testing.assert_allclose(readings, np.multiply(ROWS, [1, 1, 2**0.5, 1, 2**0.5]))
    assert "Zxy is absent" in notes[0]


def test_a_missing_variance_is_no_error_of_1e16(read):
    text = re.sub(r"(<Z.VAR[^>]*><value[^>]*>)[^<]*", r"\g<1>1e32", SAME_EARTH["xml"])
    np.testing.assert_allclose(read(text).readings[:, 2], 10)


def test_unlabelled_ohms_are_doubted(read):
    assert "in ohms" in read(edi(modes(IN_OHMS * Z, -IN_OHMS * Z))).doubts[0]


@pytest.mark.parametrize("name", FORMATS)
def test_a_file_that_is_cut_short_is_refused(read, name):
    text = sample(name)
    with pytest.raises(ValueError, match=f"site, read as {FORMATS[name]}: .*cut short"):
        read(text[: len(text) // 3])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (sample("tf_zss_tipper.zss"), "no impedance"),
        (edi({"TXR.EXP": [1, 1, 1]}), "no impedance"),
        ("site\nTZX\n1\n1 1 1 1 1", "no impedance"),
        (re.sub("(</?)Z", r"\1T", SAME_EARTH["xml"]), "no impedance"),
        (z_file().partition("period :")[0], "promises 3 periods, but has 0"),
        (z_file().replace("0 0 1 0\n", "", 1), "line 7 has 16 numbers, not 20"),
        (edi(modes() | {"ZXYR": [1, "2,5", 3]}), "line 7 has '2,5'"),
        (edi(modes() | {"ZXYR": [1, 2]}), "promises 3 values, but has 2"),
        (edi(modes() | {"ZXXR": [1, 2, 3]}), ">ZXXI is missing"),
        (2 * edi(modes()), "one station"),
        (2 * j_file(""), "one station"),
        (xml("furlongs", Z), "'furlongs'"),
        (xml("ohm", Z).replace(' input="Hy"', ""), "mt-metadata cannot read it"),
        (sample("tf_edi_phoenix.edi").replace("CHTYPE=HZ", "CHTYPE=EX"), "Export the impedances"),
        ("<html>Not found</html>", "suffix is that of an EDI file"),
    ],
    ids=lambda value: value[:20] if "\n" not in value else "",
)
def test_a_bad_file_is_refused_with_its_cause(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text, "site.edi")


@pytest.mark.parametrize("case", ["edi", "j"])
def test_impedances_in_an_edi_or_j_file_need_no_package(read, case, monkeypatch):
    monkeypatch.setitem(sys.modules, "mt_metadata", None)
    np.testing.assert_allclose(read(SAME_EARTH[case]).readings, ROWS)


@pytest.mark.parametrize("name", ["tf_edi_phoenix.edi", "NMX20.xml", "tf_zmm.zmm"])
def test_without_the_package_the_error_names_the_format_and_the_extra(name, monkeypatch):
    monkeypatch.setitem(sys.modules, "mt_metadata", None)
    with pytest.raises(ImportError, match=rf"{FORMATS.get(name, 'an EDI file')}.*gmis_jax\[mt\]"):
        gm.problems.sounding(SAMPLES / name)
