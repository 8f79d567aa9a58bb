import numpy as np
import pytest

from benchmarks import cases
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
    from gmis_jax._evaluation import devices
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
    from benchmarks import cases
    from gmis_jax._evaluation import devices, tracing
    from gmis_jax._run import drawing
    from gmis_jax._warmup import tuning
    from tests.helpers import assert_posterior, run
    tuning.POOR = tuning.USABLE = 2.0
    on_rows, rows = tracing.Program.on_rows, set()
    def watched(program, constants, own, most=None):
        if len(program.jaxpr.outvars) > 1:
            rows.add(len(own))
        return on_rows(program, constants, own, most)
    tracing.Program.on_rows, drawing.by_the_host = watched, None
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
