"""The names in a run's folder, relative to it. All that writes, reads or guards one takes them from here."""

CONFIG_FILE = "config.yaml"  # repeats the run anywhere
SOLUTION_FILE = "solution.pt"  # all blocks, written when the run is finished
REPORT_FILE = "report.json"
PICTURE_FILE = "solution.png"
CALIBRATION_CONFIG_FILE = "calibration.yaml"  # repeats the fit, where config.yaml has the fitted values
CALIBRATION_PICTURE_FILE = "calibration.png"

INPUTS_FOLDER = "inputs"  # copies of the problem's tables
START_FILE = f"{INPUTS_FOLDER}/start.pt"  # a copy of the solution that training starts from
MEASUREMENTS_FOLDER = "measurements"
EVENTS_FOLDER = "tensorboard"
PICTURES_FOLDER = "pictures"  # of `lsnn plot`, which may replace them

CHECKPOINTS_FOLDER = "checkpoints"
IDENTITY_FILE = f"{CHECKPOINTS_FOLDER}/run.json"  # what is being solved, and how; written first
# One for each finished block, counted from 1, so that a block costs the same however late it comes.
BLOCK_FILE = f"{CHECKPOINTS_FOLDER}/block-{{:05}}.pt"
OPEN_BLOCK_FILE = f"{CHECKPOINTS_FOLDER}/open.pt"  # the work done on the block at hand
SEARCH_FILE = f"{CHECKPOINTS_FOLDER}/calibration.pt"  # a calibration's search for the parameters
LIGHTNING_FOLDER = f"{CHECKPOINTS_FOLDER}/lightning"  # of a user's `ModelCheckpoint`; a run never reads it
LOCK_FILE = f"{CHECKPOINTS_FOLDER}/.lock"

# A sweep's folder has a config and inputs too.
SWEEP_FILE = "data.hdf5"
OPEN_SWEEP_FILE = "unfinished.hdf5"  # the same, until its last sample is written
SWEEP_PICTURE_FILE = "summary.png"
FAILURES_FILE = "failures.csv"
SWEEP_LOCK_FILE = ".lock"

# No command but the run's own may replace these, or anything in them.
OWN_FOLDERS = (CHECKPOINTS_FOLDER, INPUTS_FOLDER, MEASUREMENTS_FOLDER, EVENTS_FOLDER)
CONFIG_FILES = (CONFIG_FILE, CALIBRATION_CONFIG_FILE)
OWN_FILES = (*CONFIG_FILES, SOLUTION_FILE, REPORT_FILE, PICTURE_FILE, CALIBRATION_PICTURE_FILE)
