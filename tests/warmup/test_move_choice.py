import numpy as np
import pytest

from gmis_jax._warmup.rounds import move_choice


def tried(name, acceptance, progress, steps=4):
    return move_choice.new_move(name)._replace(
        size=0.5 * steps, acceptance=acceptance, square_jumps=np.full(8, progress)
    )


@pytest.mark.parametrize(
    ("acceptance", "steps", "leader"),
    [(0.4, 4, "gradient"), (0.8, 4, "surrogate"), (0.4, 60, "surrogate")],
)
def test_a_network_that_is_often_wrong_loses_to_a_cheap_gradient(acceptance, steps, leader):
    moves = [tried("surrogate", acceptance, acceptance), tried("gradient", 0.9, 1.0, steps)]
    assert move_choice.best(moves, gradient_cost=2, is_final=True).name == leader
