from types import SimpleNamespace

import jax
import numpy as np
import pytest

from benchmarks.problems import cases
from gmis_jax._base import hardware
from tests.helpers import TOLERANCE, free_port, output_of, python, z_score

SOLVE = """
    import jax.numpy as jnp, numpy as np
    import gmis_jax as gm

    problem = gm.problems.ode()
    model = (problem.prior, problem.likelihood)
    result = gm.sample(*model, draws=4000, checkpoint=sys.argv[1] + ".run")
    walked = gm.sample(*model, method=gm.PCN(warmup_steps=25), chains=16, draws=160)
    np.savez(sys.argv[1], draws=result.draws, walked=walked.draws)

    solved = []
    def counted(u):
        jax.debug.callback(lambda _: solved.append(1), u[0])
        return -jnp.sum(u**2)
    prior = gm.GaussianPrior.independent([0], 1)
    count = gm.sample(prior, counted, method=gm.PriorIS(), draws=512).num_evaluations
    jax.effects_barrier()
    print(len(solved) / count)
"""


def assert_right(path):
    with np.load(path) as saved:
        assert z_score(saved["draws"], cases.stored("ode").answer.mean) < TOLERANCE
        assert saved["walked"].shape == (16, 10, 100)


@pytest.mark.slow
def test_four_devices_share_each_batch(tmp_path):
    code = """
    import sys, jax
    jax.config.update("jax_num_cpu_devices", 4)
    from gmis_jax._solves import devices
    scatter, shares = devices.scatter_rows, set()
    def watched(rows):
        placed = scatter(rows)
        shares.add(tuple(len(shard.data) / len(rows) for shard in placed.addressable_shards))
        return placed
    devices.scatter_rows = watched
    """
    out = output_of(python(code + SOLVE + "    print(shares)", tmp_path / "four"))
    assert out.splitlines() == ["1.0", "{(0.25, 0.25, 0.25, 0.25)}"]
    assert_right(tmp_path / "four.npz")


@pytest.mark.slow
def test_four_devices_share_hamiltonian_paths_inside_one_program():
    code = """
    import jax
    jax.config.update("jax_num_cpu_devices", 4)
    from benchmarks.problems import cases
    from gmis_jax._solves import devices
    from gmis_jax._tracing import tracing
    from gmis_jax._run import drawing
    from tests.helpers import assert_posterior, gm, run
    gm.Auto._options = gm.Auto._options._replace(poor_acceptance=2.0, usable_acceptance=2.0)
    on_rows, rows = tracing.Program.on_rows, set()
    def watched(program, constants, own, most=None):
        if len(program.jaxpr.outvars) > 1:
            rows.add(len(own))
        return on_rows(program, constants, own, most)
    tracing.Program.on_rows, drawing.draw_on_host = watched, None
    case = cases.linear()
    result = run(case.prior, case.likelihood, draws=6400, chains=32)
    assert_posterior(result, case.answer)
    print(result.num_derivatives > 6400, sorted(rows))
    """
    # A quarter of the climbs, of the chains after warm-up and in it, and of a batch.
    assert output_of(python(code)).strip() == "True [4, 8, 32, 128]"


@pytest.mark.slow
def test_two_processes_that_round_differently_each_solve_half_and_agree(tmp_path):
    code = """
    import sys, jax
    address = f"127.0.0.1:{sys.argv[2]}"
    # Gloo otherwise listens on the address of the host's name.
    import functools, jaxlib._jax as runtime
    gloo = runtime.make_gloo_tcp_collectives
    runtime.make_gloo_tcp_collectives = functools.partial(gloo, hostname="127.0.0.1")
    options = {"coordinator_bind_address": address, "cluster_detection_method": "deactivate"}
    jax.distributed.initialize(address, 2, int(sys.argv[3]), **options)
    if jax.process_index():
        # This host's linear algebra differs in the last bit, and so in its eigenvectors' signs.
        import numpy as np
        eigh = np.linalg.eigh
        def other(matrix):
            values, vectors = eigh(matrix)
            return np.nextafter(values.astype("f"), np.float32(np.inf)).astype(float), -vectors
        np.linalg.eigh = other
    """
    port = free_port()
    processes = [python(code + SOLVE, tmp_path / f"host{rank}", port, rank) for rank in range(2)]
    try:
        assert [output_of(process).splitlines()[-1] for process in processes] == ["0.5", "0.5"]
    finally:
        for process in processes:
            process.kill()
    assert_right(tmp_path / "host0.npz")
    np.testing.assert_equal(*(dict(np.load(tmp_path / f"host{rank}.npz")) for rank in range(2)))
    assert [path.name for path in tmp_path.glob("*.run")] == ["host0.run"]


@pytest.mark.slow
def test_arrays_may_sit_on_any_device_and_the_default_one_is_honoured():
    code = """
    import jax, jax.numpy as jnp, numpy as np
    jax.config.update("jax_num_cpu_devices", 2)
    import gmis_jax as gm
    from gmis_jax._solves.evaluator import Evaluator
    from tests.helpers import TOLERANCE, run, standard_normal, z_score
    first, second = jax.devices()
    gain, key = jax.device_put((jnp.ones(2), jax.random.key(0)), second)
    shift = jax.device_put(jnp.zeros(2), first)
    inner = jax.jit(lambda u: gain * u + 0 * jax.random.normal(key, 2))
    likelihood = gm.GaussianLikelihood(lambda u: gain * inner(u) + shift, [1, 1], 1)
    solve, used = Evaluator.__call__, set()
    def watched(*arguments):
        found = solve(*arguments)
        used.update(device.id for device in found.branches.devices())
        return found
    Evaluator.__call__ = watched
    for device in (None, second):
        with jax.default_device(device):
            used.clear()
            options = {"method": gm.PriorIS(), "draws": 2000, "keep": lambda u: gain * u + shift}
            assert z_score(run(standard_normal(2), likelihood, **options).draws, 0.5) < TOLERANCE
            print(sorted(used))
    print(gm.map_estimate(standard_normal(2), likelihood, starts=1).field.round(2))
    """
    assert output_of(python(code)).splitlines() == ["[0, 1]", "[1]", "[0.5 0.5]"]


@pytest.mark.parametrize(
    ("kinds", "hosts", "expected"),
    [("AAT", [0, 0, 0], [0, 1]), ("ATAT", [0, 0, 1, 1], [0, 2]), ("AAT", [0, 0, 1], [0])],
)
def test_only_like_cards_share_a_batch(kinds, hosts, expected, monkeypatch):
    cards = [
        SimpleNamespace(id=number, device_kind=kind, process_index=host, platform="gpu")
        for number, (kind, host) in enumerate(zip(kinds, hosts, strict=True))
    ]
    for name in ("devices", "local_devices"):
        monkeypatch.setattr(jax, name, lambda backend=None: cards)
    monkeypatch.setattr(jax, "process_count", lambda: max(hosts) + 1)
    assert [card.id for card in hardware.sharing_devices()] == expected
