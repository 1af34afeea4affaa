"""What a failed exchange is called, and what a message keeps. NCCL and its GPUs are mocked."""

import pytest
import torch
import torch.distributed as dist

from lsnn_lightning.processes import LostProcessError, ProcessGroup, naming_losses

NCCL = "NCCL error in: NCCLUtils.cpp:77, {} (run with NCCL_DEBUG=INFO for details)"


@pytest.mark.parametrize(
    ("error", "lost"),
    [
        (RuntimeError("[gloo/transport/tcp/pair.cc:547] Connection closed by peer [127.0.0.1]:1"), True),
        (dist.DistNetworkError("failed to recv, got 0 bytes"), True),
        (dist.DistBackendError(NCCL.format("remote process exited or there was a network error")), True),
        (dist.DistBackendError(NCCL.format("unhandled cuda error")), True),
        (torch.OutOfMemoryError("CUDA out of memory"), False),
    ],
)
def test_a_failed_exchange_is_named_and_keeps_its_cause(monkeypatch, error, lost):
    def fail(*_):
        raise error

    monkeypatch.setattr(dist.distributed_c10d, "_get_default_group", fail)
    with pytest.raises(RuntimeError) as caught, naming_losses(0, 2):
        ProcessGroup(0, 2).sum(torch.ones(1))
    assert isinstance(caught.value, LostProcessError) == lost
    assert str(caught.value) == "process 0 lost touch with the others: " * lost + str(error)


def test_a_failure_outside_an_exchange_is_no_lost_process():
    with pytest.raises(RuntimeError, match=r"^connection reset$"), naming_losses(0, 2):
        raise RuntimeError("connection reset")


def test_a_broadcast_keeps_tied_weights_and_moves_tensors_to_the_receiver_s_device(monkeypatch):
    wire = []

    def send(message, source):
        wire.append(message[0])
        message[0] = wire[0]

    monkeypatch.setattr(dist, "broadcast_object_list", send)
    network = torch.nn.Sequential(torch.nn.Linear(2, 2), torch.nn.Linear(2, 2))
    network[1].weight = network[0].weight
    ProcessGroup(0, 2).broadcast(network)
    same, moved = (ProcessGroup(1, 2, torch.device(name)).broadcast(None) for name in ("cpu", "meta"))
    assert same[1].weight is same[0].weight and torch.equal(same(torch.ones(2)), network(torch.ones(2)))
    assert [each.device.type for each in moved.parameters()] == ["meta"] * 3
