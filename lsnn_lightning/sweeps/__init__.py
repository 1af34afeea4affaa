"""Data sets of many solutions, each with its error.

design.py    the `sweep:` section, and the parameters of each sample
job.py       all that is asked for, checked; and the solve of one sample
means.py     a solution's means over the cells of a grid
workers.py   the processes that solve
store.py     the HDF5 file, which any number of processes fill and any of them may be killed over
run.py       one sweep from its start to its summary
picture.py   the summary picture
data.py      `SweepDataModule`, which alone needs Lightning
"""
