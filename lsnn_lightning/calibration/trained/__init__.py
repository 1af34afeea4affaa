"""A calibration that trains: one network for the field, fitted to the law and the readings together."""
