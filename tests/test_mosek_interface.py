"""MOSEK gets the data that cvxpy's own interface would give it. Neither needs MOSEK for that."""

from unittest.mock import patch

import pytest
from cvxpy.reductions.solvers.conic_solvers.mosek_conif import MOSEK
from cvxpy.reductions.solvers.solving_chain import SolvingChain
from scipy import sparse

from edsdp.engine.problem.builder import ProblemBuilder
from edsdp.engine.relaxation import program
from edsdp.engine.relaxation.program import solve_relaxation
from edsdp.readers.opendss import operate
from edsdp.runtime import Timer
from tests import hand_case

SOLAR = {"solar": [{"name": "roof", "bus": "mid", "phases": "a", "kva": 50, "available": 0.8}]}


class Plain(MOSEK):
    def name(self):
        return "PLAIN"


def prepared(method, cuts=False):
    """The data that the solver would get, and how often a sparse matrix was indexed for it."""
    scenario = hand_case.scenario(SOLAR)
    problem = ProblemBuilder(scenario, operate(scenario)).problem()
    with (
        patch.object(SolvingChain, "solve_via_data", side_effect=StopIteration) as solve,
        patch.object(
            sparse.csr_array, "__getitem__", autospec=True, side_effect=sparse.csr_array.__getitem__
        ) as by_row,
        patch.object(
            sparse.csc_array, "__getitem__", autospec=True, side_effect=sparse.csc_array.__getitem__
        ) as by_column,
        pytest.raises(StopIteration),
    ):
        solve_relaxation(problem, method, "MOSEK", cuts, Timer(None, None))
    return solve.call_args.args[1], by_row.call_count + by_column.call_count


def listed(entries):
    return [(*place, *map(list, triples)) for *place, triples in entries]


@pytest.mark.parametrize(("method", "cuts"), [("sdp", False), ("sdp", True), ("dense", False)])
def test_the_data_are_those_of_cvxpys_own_interface(method, cuts, monkeypatch):
    ours, _ = prepared(method, cuts)
    monkeypatch.setattr(program, "Mosek", Plain)
    theirs, _ = prepared(method, cuts)
    assert ours.keys() == theirs.keys() and ours["K_dir"] == theirs["K_dir"]
    assert (ours["A"] != theirs["A"]).nnz == 0
    assert all(list(ours[key]) == list(theirs[key]) for key in ("b", "c"))
    for key in ("A_bar_data", "c_bar_data"):
        assert listed(ours[key]) == listed(theirs[key]) != []


def test_sparse_matrices_are_indexed_less_often_than_there_are_unknowns():
    """cvxpy's own interface does it for every unknown in every block."""
    data, count = prepared("sdp")
    assert 0 < count < len(data["b"])
