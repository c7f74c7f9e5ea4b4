"""An agent's file that is newer or incomplete is named, with what to do."""

import json

import pytest
import safetensors.numpy
from safetensors import safe_open

import agents
from agents.saved import Saved
from tests.helpers import ROOT

FAULTS = {
    "format 99": lambda about, _: about.update(format_version=99),
    "keyword 'novelty'": lambda about, _: about["scenario"].update(novelty=1),
    "unknown kind 'novelty'": lambda about, _: about["network"].update(kind="novelty"),
    "lacks the entry 'network'": lambda about, _: about.pop("network"),
    "lacks the tensor 'bias0'": lambda _, tensors: tensors.pop("bias0"),
}


def damaged(source, path, fault):
    with safe_open(source, "numpy") as file:
        about = json.loads(file.metadata()["about"])
    tensors = safetensors.numpy.load_file(source)
    FAULTS[fault](about, tensors)
    safetensors.numpy.save_file(tensors, path, {"about": json.dumps(about)})
    return path


@pytest.mark.parametrize("fault", FAULTS)
def test_it_is_refused_on_loading(tmp_path, fault):
    Saved.read(ROOT / "tests/stored/mlp-1.safetensors").write(tmp_path / "whole")
    with pytest.raises(ValueError, match=rf"mine\.safetensors .*{fault}.*pgrade star-airfl"):
        agents.load(damaged(tmp_path / "whole", tmp_path / "mine.safetensors", fault))


def test_a_file_that_does_not_list_its_tensors_is_named_when_one_is_needed(tmp_path):
    fault = "lacks the tensor 'bias0'"
    agent = agents.load(damaged(ROOT / "tests/stored/mlp-1.safetensors", tmp_path / "mine", fault))
    with pytest.raises(ValueError, match=f"mine {fault}"):
        agent(agent.saved.weights["mean"])
