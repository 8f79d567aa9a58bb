"""The check of programs for a T4. Most of it needs the CUDA compiler, as in `make check-gpu`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.checks import check_gpu, cuda_compiler
from benchmarks.sections import device

needs_the_compiler = pytest.mark.skipif(
    not cuda_compiler.is_installed(), reason="The CUDA compiler is not installed."
)


def recorded(function, *shapes):
    arguments = [jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes]
    return cuda_compiler.Recorded(function.__name__, jax.make_jaxpr(function)(*arguments))


def faults_of(program, held=0):
    return check_gpu.faults([{"problem": "trial", "t4": device.on_a_t4([program], held)}])


def test_programs_are_recorded_inside_jit_and_outside_it():
    def fresh(x):
        return x + 1

    with cuda_compiler.recording() as programs:
        jnp.cbrt(jax.jit(fresh)(np.ones((3, 1, 37), np.float32)))
    assert [program.name for program in programs] == ["fresh", "cbrt"]


def test_a_run_that_compiled_nothing_fails():
    assert "not installed" in check_gpu.faults([{"problem": "trial", "t4": None}])[0]


@needs_the_compiler
def test_a_program_that_only_a_cpu_can_run_fails():
    def schur(matrix):
        return jax.scipy.linalg.schur(matrix)

    [fault] = faults_of(recorded(schur, (8, 8)))
    assert fault.startswith("trial: `schur` does not compile")


@needs_the_compiler
def test_a_program_must_fit_with_its_temporaries_beside_what_is_held():
    def spectrum(x):
        return jnp.abs(jnp.fft.fft(jnp.outer(x, x))).max()

    assert "`spectrum` needs" in faults_of(recorded(spectrum, (2**16,)))[0]
    assert not faults_of(recorded(spectrum, (2**12,)))
    assert faults_of(recorded(spectrum, (2**12,)), held=cuda_compiler.USABLE_BYTES - 2**20)


@needs_the_compiler
def test_kernels_and_waits_are_counted_inside_loops_and_branches():
    def fused(x):
        return jnp.exp(jnp.sin(x) + 1)

    def branching(x):
        x = jax.lax.while_loop(lambda x: x[0, 0] < 9, lambda x: x @ x, x)
        x = jax.lax.fori_loop(0, 70, lambda _, x: jnp.sin(x) @ x, x)
        return jax.lax.cond(x[0, 0] > 0, lambda x: jnp.cos(x) @ x, jnp.exp, x)

    one, many = (cuda_compiler.compiled_for_t4(recorded(f, (64, 64))) for f in (fused, branching))
    assert (one.kernels, one.waits) == (1, 0)
    assert many.kernels >= 8
    assert many.waits == 2
    # The loop of 70 turns holds a sine and a product.
    assert cuda_compiler.launches(many.text, 1) >= many.kernels + 2 * 69
