"""`start: {run: FOLDER}`: each block starts from the weights that another run has at its time."""

import copy
from pathlib import Path

from lsnn_lightning.equations.law import Law
from lsnn_lightning.errors import InputError
from lsnn_lightning.io import storage
from lsnn_lightning.io.layout import SOLUTION_FILE
from lsnn_lightning.mesh.blocks import Block
from lsnn_lightning.network.base import Network
from lsnn_lightning.network.conversion import ConvertedNetwork
from lsnn_lightning.network.dense import DenseNetwork
from lsnn_lightning.solution import Solution


def solution_file(path: str) -> Path:
    given = Path(path).expanduser()
    return given / SOLUTION_FILE if given.is_dir() else given


class SavedRun:
    """A finished run's folder, or a file from `Solution.save`. The run may have had other units."""

    def __init__(self, path: str, law: Law) -> None:
        self.path, self.law = path, law
        try:
            self.solution = Solution.unpack([storage.read(solution_file(path), "solution")])
        except FileNotFoundError as error:
            raise InputError(f"solver.start: {path} holds no finished run") from error
        except (OSError, ValueError) as error:
            raise InputError(f"solver.start: {error}") from error

    def check_fits(self, network: Network) -> None:
        if self.solution.ranges != self.law.ranges:
            raise InputError(f"solver.start: the run in {self.path} has another solver.vary")
        if (fields := self.solution.scaling.fields) != self.law.fields:
            raise InputError(f"solver.start: the run in {self.path} has other fields: {', '.join(fields)}")
        for block in self.solution.blocks:
            saved = _trained(block.network)
            if type(saved) is not type(network) or _shapes(saved) != _shapes(network):
                raise InputError(
                    f"solver.start: the network of the run in {self.path} does not fit. It is "
                    f"{_told(saved)}, and this run's is {_told(network)}"
                )

    def into(self, network: Network, block: Block) -> Network | None:
        """`network` with the weights of the saved block at this one's middle; None past the run's end."""
        middle = (block.boxes[-1][0][-1] + block.t_end) / 2 * self.law.scaling.length[-1]
        for solved in self.solution.blocks:
            if middle <= solved.t_end:
                saved = copy.deepcopy(_trained(solved.network)).double()
                if isinstance(saved, DenseNetwork) and self.solution.scaling != self.law.scaling:
                    saved.change_units(self.solution.scaling, self.law.scaling)
                network.load_state_dict(saved.state_dict())
                return network
        return None


def _trained(network: Network) -> Network:
    return network.smooth() if isinstance(network, ConvertedNetwork) else network


def _shapes(network: Network) -> dict[str, tuple[int, ...]]:
    return {name: tuple(tensor.shape) for name, tensor in network.state_dict().items()}


def _told(network: Network) -> str:
    sizes = f" of sizes {'-'.join(map(str, network.sizes))}" if isinstance(network, DenseNetwork) else ""
    weights = sum(parameter.numel() for parameter in network.parameters())
    return f"a {getattr(network, 'name', type(network).__name__)}{sizes} with {weights:,} weights"
