import dataclasses

import pytest
import torch

from lsnn_lightning.equations.scaling import Scaling

RIVER = Scaling.unit([(100.0, 300.0)], 60.0, [4.0], {"h": (1.0, 2.0), "q": (-3.0, 10.0)})


def test_each_field_has_units_of_its_own():
    unit = torch.tensor([[0.0, 0.0], [1.0, 0.5]])
    values = RIVER.value_from_unit(unit)
    assert values.tolist() == [[1, -3], [3, 2]] and torch.equal(RIVER.value_to_unit(values), unit)
    q = RIVER["q"]
    assert (q.field, q.offset, q.amplitude, q.origin, q.length) == ("q", -3, 10, (100, 0), (200, 50))
    assert torch.equal(q.value_from_unit(unit[:, 1]), values[:, 1])


@pytest.mark.parametrize("name", ["field", "offset", "amplitude"])
def test_scalar_code_cannot_take_a_system_for_its_first_field(name):
    with pytest.raises(ValueError, match="needs one field, and there are h, q"):
        getattr(RIVER, name)


def test_an_unknown_field_is_named():
    with pytest.raises(KeyError, match=r"'H' is not a field\. Did you mean 'h'"):
        RIVER["H"]


def test_a_saved_scaling_without_names_has_the_field_u():
    saved = {"origin": (1.0, 0.0), "length": (2.0, 3.0), "offset": 4.0, "amplitude": 5.0}
    assert Scaling.unpack(saved) == Scaling((1.0, 0.0), (2.0, 3.0), ("u",), (4.0,), (5.0,))
    assert Scaling.unpack(dataclasses.asdict(RIVER)) == RIVER
