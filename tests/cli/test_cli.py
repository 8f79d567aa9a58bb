import re
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

import gmis_jax as gm
from gmis_jax._cli import device_table, main
from gmis_jax._cli.sounding_figure import rms_misfit


def test_a_sounding_prints_its_misfit_and_draws_the_earth_beside_the_fit(
    tmp_path, capsys, monkeypatch
):
    results, sample = [], gm.sample

    def recorded(*arguments, **options):
        results.append(sample(*arguments, **options))
        return results[-1]

    monkeypatch.setattr(gm, "sample", recorded)
    table = tmp_path / "table.csv"
    table.write_text("freq;rho;err;phase;err\n100;90,5;150;45;40\n1;120;200;40;40\n")
    options = ["--mesh", "4", "--draws", "400", "--method", "prior", "--out", str(tmp_path)]
    assert main(["run", "sounding", "--data", str(table), *options]) == 0
    printed = capsys.readouterr().out
    assert "log evidence" in printed
    assert re.search(r"rms misfit +\d\.\d{3}\n", printed)
    figure = plt.gcf()
    plt.close("all")
    height, width, _ = plt.imread(tmp_path / "sounding.png").shape
    np.testing.assert_allclose([width, height], 110 * figure.get_size_inches())
    earth, resistivity, phase = figure.axes
    medians, depths = earth.lines[0].get_data()
    np.testing.assert_allclose(np.log10(medians[::2]), np.median(results[0].draws, (0, 1)), 1e-5)
    np.testing.assert_allclose(depths[1::2], np.geomspace(5, 200e3, 4))
    assert earth.yaxis_inverted()
    assert earth.get_xscale() == earth.get_yscale() == "log"
    np.testing.assert_allclose(resistivity.containers[0][0].get_ydata().astype(float), [90.5, 120])
    np.testing.assert_allclose(phase.containers[0][0].get_ydata().astype(float), [45, 40])


class Sampled(Exception):
    """Raised in place of a run, with the data that it was given."""


@pytest.mark.parametrize(
    ("content", "printed", "phase"),
    [
        ("10 100 5 -135 2", "note .*no header.*frequency.*\nnote .*-135 to 45", 45),
        ("".join(f"{2**k} 100 0 45 0\n" for k in range(6)), "warning .*holds periods", 45),
        ("site\nZXY\n1\n5 3 3 0.1 1", "note .*Zyx is absent", 45),
    ],
    ids=["folded", "periods", "delivered"],
)
def test_what_was_assumed_is_said_before_the_run(
    content, printed, phase, tmp_path, monkeypatch, capsys
):
    def sample(prior, likelihood, **options):
        raise Sampled(likelihood.data)

    monkeypatch.setattr("gmis_jax.sample", sample)
    (tmp_path / "site").write_text(content)
    with pytest.raises(Sampled) as run:
        main(["run", "sounding", "--data", str(tmp_path / "site"), "--out", str(tmp_path)])
    assert re.match(printed, capsys.readouterr().out)
    assert np.degrees(run.value.args[0][-1]) == pytest.approx(phase)


def test_the_misfit_is_in_units_of_the_floored_errors():
    readings, predictions = np.array([[1.0, 1, 0, 0, 0]]), np.array([[0.1, 0.35]])
    assert rms_misfit(readings, predictions) == pytest.approx(5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("sounding", "needs --data"),
        ("ode --data bad.txt", "only for sounding"),
        ("sounding --data absent.txt", "file that can be read"),
        ("sounding --data bad.txt", "bad.txt, line 2: the frequency must be positive"),
        ("sounding --data periods.txt", "the first column holds periods"),
        ("sounding --data site.xml", "an EMTF XML file. This needs `mt_metadata`"),
    ],
)
def test_bad_data_give_a_command_line_error(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bad.txt").write_text("1 100 5 45 2\n0 100 5 45 2\n")
    (tmp_path / "periods.txt").write_text("".join(f"{2**k} {2**k} 0 9 0\n" for k in range(6)))
    (tmp_path / "site.xml").write_text(
        '<EM_TF><Data><Period value="1"><Z/></Period></Data></EM_TF>'
    )
    monkeypatch.setitem(sys.modules, "mt_metadata", None)
    with pytest.raises(SystemExit, match="2"):
        main(["run", *arguments.split()])
    assert message in capsys.readouterr().err


def test_the_table_of_devices_sets_a_gpu_against_the_cpu(monkeypatch, capsys):
    def measured(name, draws, settings):
        platform, seconds = ("cpu", 8.0) if settings else ("gpu", 2.0)
        figures = {"seconds": [20, seconds], "solves": 5000, "ess": 4000, "codes": []}
        return {"platform": platform, "device": platform, **figures}

    monkeypatch.setattr(device_table, "_in_new_process", measured)
    assert main(["devices", "--problems", "heat"]) == 0
    _, cpu, gpu, _ = (line.split() for line in capsys.readouterr().out.splitlines())
    assert (cpu[1], *cpu[-2:]) == ("cpu", "500", "1.00")
    assert (gpu[1], *gpu[-2:]) == ("gpu", "2,000", "4.00")
