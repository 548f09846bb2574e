"""The example that trains an agent."""

import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).parents[2]


@pytest.mark.skipif(not find_spec("stable_baselines3"), reason="Stable-Baselines3 is not installed (the sb3 extra)")
def test_a_short_training_with_stable_baselines_beats_doing_nothing(tmp_path):
    command = [sys.executable, "examples/train_agent.py", "--quick", "--out", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True)
    assert 0.1 < pd.read_csv(tmp_path / "scores" / "scores.csv").set_index("policy")["score"]["ppo-1"] < 1
