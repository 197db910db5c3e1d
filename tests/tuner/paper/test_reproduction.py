"""The paper's listings and actions."""

import pytest

from benchmarks.paper import adaptation
from matrl_schedules import functions
from matrl_tuner.costs import cost_model
from matrl_tuner.paper import reproduction


@pytest.mark.parametrize("name", adaptation.LISTINGS)
def test_no_dearer_than_the_papers_listing_at_its_loss(name):
    ratio, steps = adaptation.LISTINGS[name]
    loss, price = adaptation.replay(steps, ratio)
    assert loss < 1e-5
    for restricted in (True, False):
        found = adaptation.replay(adaptation.search(ratio, loss, restricted), ratio)
        assert found[0] <= max(loss, 1e-15) and found[1] <= price + 1e-9


def test_more_newton_as_inverses_get_cheaper():
    counts = []
    for ratio in (2.28, 1.62, 0.98):
        names = [step.name for step in adaptation.search(ratio, 1e-6, newton_and_schulz_only=True)]
        assert names == sorted(names), "Newton steps come first"
        counts.append(names.count("sign_newton"))
    assert 1 <= counts[0] <= counts[1] < counts[2]


def test_uncoupled_states_offer_only_uncoupled_steps_and_the_coupling():
    env = reproduction.as_in_paper(
        functions.lookup("sqrt"), adaptation.UNIFORM, 1e-6, cost_model.nominal()
    )

    def offered(position):
        return {action.kind.name: action for action in env.actions(position)}

    start = env.start()
    assert set(offered(start)) == {"denman_beavers", "sqrt_schulz", "coupled_visser", "visser"}
    uncoupled = env.apply(start, offered(start)["visser"], (0.5, 0.5))
    assert set(offered(uncoupled)) == {"visser", "coupling"}
    assert env.rollouts(uncoupled)[0](uncoupled).steps[1].name == "coupling"
