from .api import Calibration as Calibration
from .api import calibrate as calibrate
from .api import load as load
from .api import solve as solve
from .api import sweep as sweep
from .errors import GradientError as GradientError
from .errors import InputError as InputError
from .problem.problem import Problem as Problem
from .reporting.grading import Grade as Grade
from .reporting.grading import grade as grade
from .runs.ending import CalibrationWarning as CalibrationWarning
from .runs.ending import RunStoppedError as RunStoppedError
from .runs.ending import ToleranceWarning as ToleranceWarning
from .solution import Solution as Solution
from .sweeps.data import SweepDataModule as SweepDataModule
from .sweeps.run import Sweep as Sweep
from .training.data import BlockDataModule as BlockDataModule
from .training.module import BlockModule as BlockModule
from .training.orchestrator import BlockOrchestrator as BlockOrchestrator
from .training.residual_loss import ResidualLoss as ResidualLoss

__version__: str
