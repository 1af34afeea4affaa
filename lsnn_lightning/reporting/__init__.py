"""Errors, progress, reports, pictures and exports.

`monitors` chooses a run's callbacks. The `Reporter` in `callbacks` writes `report` and draws `figures`, and
`audit` decides when `meter` measures a block, and against what. `grading` judges a whole solution, for
`lsnn.grade` and for the `grader` of a trained run. `plot` and `export` serve the commands of those names.
"""
