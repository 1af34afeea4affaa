import pytest
import torch

import lsnn_lightning as lsnn
from lsnn_lightning.errors import InputError

LINE = {"flux": "k*u**2/2", "domain": {"x": [0, 2]}, "t_end": 1, "parameters": {"k": 1}, "initial": "unknown"}
WATER = {
    "fields": ["h", "q"],
    "flux": {"h": "q", "q": "q**2/h + 9.81*h**2/2"},
    "domain": {"x": [0, 100]},
    "t_end": 10,
    "initial": "unknown",
}


@pytest.mark.parametrize(
    ("keys", "unknown"),
    [
        (LINE | {"boundary": "periodic"}, ["initial"]),
        (LINE | {"initial": 1, "boundary": {"x": ["Unknown", "outflow"]}}, ["boundary.x[0]"]),
        (
            LINE | {"initial": {"unknown": [1, 3]}, "boundary": "unknown"},
            ["initial", "boundary.x[0]", "boundary.x[1]"],
        ),
        (WATER, ["initial.h", "initial.q"]),
        (
            WATER
            | {"initial": {"h": 1, "q": "unknown"}, "boundary": {"x": [{"h": "unknown", "q": 1}, "wall"]}},
            ["initial.q", "boundary.x[0]"],
        ),
    ],
)
def test_unknown_data_are_named_and_written_back(keys, unknown):
    problem = lsnn.Problem(**keys).with_readings({})
    again = lsnn.Problem.from_dict(problem.to_dict())
    assert problem.unknown_keys == again.unknown_keys == [f"problem.{key}" for key in unknown]
    assert again.changed_key(problem.identity()) is None
    assert problem.law(scaled=True).has_unknown_data


def test_a_parameter_called_unknown_keeps_its_meaning():
    problem = lsnn.Problem(**LINE | {"parameters": {"k": 1, "unknown": 3}, "boundary": {"x": "unknown"}})
    law = problem.law(scaled=False)
    assert not problem.unknown_keys
    assert law.initial(torch.zeros(1, 1)) == law.sides[0][0].given(torch.zeros(1, 2)) == 3


def test_the_readings_give_the_units_and_outlast_a_change_of_parameters():
    scaling = lsnn.Problem(**LINE).with_readings({"u": (10, 50)}).with_parameters({"k": 2}).law(True).scaling
    assert (scaling.offset, scaling.amplitude) == (10, 40)
    assert scaling.length[-1] == pytest.approx(2 / 100, rel=0.01)


@pytest.mark.parametrize(
    "term", [{"flux": "u**1.5"}, {"diffusion": "u"}, {"flux": [[0, 0], [0.5, 1], [1, 0]]}]
)
def test_noise_may_take_readings_past_the_end_of_the_law(term):
    low, high = lsnn.Problem(**LINE | term).with_readings({"u": (-0.05, 1.05)}).law(True).data_ranges["u"]
    assert 0 <= low < 0.05 and 0.95 < high <= 1


def test_a_field_that_is_never_read_gets_its_size_from_the_law():
    _, flow = lsnn.Problem(**WATER).with_readings({"h": (100, 200)}).law(True).scaling.amplitudes
    assert 500 < flow < 5000  # about the waves' speed times the change of depth
    with pytest.raises(InputError, match=r"problem.initial: nothing tells the size of u.*\{unknown: "):
        lsnn.Problem(**LINE | {"flux": "sqrt(u - 10)"}).with_readings({})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"boundary": {"x": ["periodic", "unknown"]}}, "only one end is periodic"),
        ({"initial": {"unknown": 3}}, "problem.initial.unknown: expected the field's rough range"),
        ({"initial": "unkown"}, "Did you mean.*unknown"),
        ({"initial": "2*unknown"}, "stands alone"),
    ],
)
def test_bad_input(keys, message):
    with pytest.raises(InputError, match=message):
        lsnn.Problem(**LINE | keys)


@pytest.mark.parametrize("solver", [{}, {"method": "sampled"}])
def test_a_solve_points_to_calibrate(solver):
    with pytest.raises(InputError, match=r"problem.initial: is unknown.*calibrate"):
        lsnn.solve(lsnn.Problem(**LINE), solver=solver)


def test_the_loss_has_no_rows_for_what_is_unknown():
    def still(z):
        return z.new_tensor([2, 0]).expand(len(z), 2)

    loss = lsnn.ResidualLoss(lsnn.Problem(**WATER, boundary="unknown"))
    assert loss(still) < 1e-20 and list(loss.terms) == ["interior", "mass"]
    for flow, wrong in ((0, False), (1, True)):
        loss = lsnn.ResidualLoss(lsnn.Problem(**WATER | {"initial": {"h": "unknown", "q": flow}}))
        assert (loss(still) > 1e-6) == wrong


def test_a_grade_has_no_reference_and_counts_mass_from_the_model_itself():
    problem = lsnn.Problem(**LINE | {"flux": "u", "diffusion": 0.1, "boundary": "unknown"})
    grade = lsnn.grade(
        lambda z: 5 + (-0.4 * z[:, 1]).exp() * (2 * (z[:, 0] - z[:, 1])).sin().double(), problem
    )
    assert grade.reference == "none" and grade.mass < 1e-3
    assert lsnn.grade(lambda z: 5 + z[:, 1], problem).mass > 0.1
