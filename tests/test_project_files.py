"""The files that restate pyproject.toml stay in step with it."""

import tomllib

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from ruamel.yaml import YAML

from book.tools import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
EXTRAS = PROJECT["optional-dependencies"]
EVERYTHING = [*PROJECT["dependencies"], *(line for extra in EXTRAS.values() for line in extra)]
LOCK = (ROOT / "requirements.lock").read_text(encoding="utf-8").splitlines()


def test_the_conda_environment_has_every_requirement():
    python, _, pip = YAML(typ="safe").load(ROOT / "environment.yml")["dependencies"]
    assert python.startswith("python" + PROJECT["requires-python"])
    assert set(pip["pip"]) == {*EVERYTHING, "--editable ."}


def test_the_lock_has_exact_versions_and_no_addresses():
    for line in LOCK:
        (pin,) = Requirement(line).specifier
        assert pin.operator == "==" and "/" not in line


@pytest.mark.parametrize("line", [line for line in EVERYTHING if line not in EXTRAS["mosek"]])
def test_the_lock_meets_each_requirement(line):
    wanted = Requirement(line)
    pins = [pin for pin in map(Requirement, LOCK) if pin.name == canonicalize_name(wanted.name)]
    versions = [clause.version for pin in pins for clause in pin.specifier]
    assert versions and all(version in wanted.specifier for version in versions), "run make lock"


def test_the_citation_is_of_this_version():
    citation = YAML(typ="safe").load(ROOT / "CITATION.cff")
    assert (citation["version"], citation["license"]) == (PROJECT["version"], PROJECT["license"])
