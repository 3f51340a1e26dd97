"""A process as a Gymnasium environment."""

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from dctmpc import InputError, Uncertainty, load_process
from dctmpc.environment import ReactorEnv
from tests.orchestrator.written import HEATER, VAT, process_file

TANK = VAT | {"states": {"level": {"initial": 1, "bounds": [0, 4]}}}
BOTH = [False, pytest.param(True, marks=pytest.mark.slow)]


def episode(env, action):
    infos, rewards, ended = [env.reset(seed=1)[1]], [], False
    while not ended:
        _, reward, ended, _, info = env.step(np.array([action], np.float32))
        infos.append(info)
        rewards.append(reward)
    return infos, rewards


@pytest.mark.parametrize("filtered", BOTH)
@pytest.mark.filterwarnings("error")
def test_gymnasium_s_own_check_passes(tmp_path, filtered):
    noise = Uncertainty(measurement={"T": 0.01}, disturbance={"T": 0.005})
    env = ReactorEnv(load_process(process_file(tmp_path, HEATER)), noise, filter=filtered)
    check_env(env, skip_render_check=True)
    assert env.reset(seed=1)[1]["parameters"] != env.reset(seed=2)[1]["parameters"]


@pytest.mark.parametrize("filtered", BOTH)
def test_the_rewards_add_up_to_the_objective_s_gain_and_only_the_filter_keeps_the_limit(tmp_path, filtered):
    env = ReactorEnv(load_process(process_file(tmp_path, TANK)), parameters={"gain": 1.1}, filter=filtered)
    infos, rewards = episode(env, 1)
    assert [info["violated"] for info in infos[1:]] == [False] * 2 + [not filtered] * 6
    assert sum(rewards) == pytest.approx(infos[-1]["state"][0] - 1)
    assert sum(rewards) == (pytest.approx(3, abs=0.1) if filtered else pytest.approx(8.8))
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(np.zeros(1))


def test_a_tracking_reward_is_minus_the_cost_that_a_campaign_reports(tmp_path):
    process = load_process(process_file(tmp_path, HEATER))
    infos, rewards = episode(ReactorEnv(process, parameters={}), 0)
    states, inputs = np.array([info["state"] for info in infos]), np.array([info["input"] for info in infos[1:]])
    assert -sum(rewards) == pytest.approx(process.score(states, inputs))
    violated = [info["violated"] for info in infos[1:]]
    assert violated[:2] == [True, False], "the first move is too large"
    assert violated[-2:] == [False, True], "the budget counts at the end alone"


def test_an_unknown_parameter_is_refused(tmp_path):
    with pytest.raises(InputError, match="Did you mean gain"):
        ReactorEnv(load_process(process_file(tmp_path, VAT)), parameters={"gian": 1})
