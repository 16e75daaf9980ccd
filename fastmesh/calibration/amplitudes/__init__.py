"""Calibration from complex fields at the ports, helped by the power monitors.

Each pulse has a random input field `x` and random phases `φ` of its own. The model is a mesh `W`
whose offsets, splitter errors and losses are unknown, and it is fitted by minimizing

    ½ Σ |W(φ + offsets) x − y|²

over the pulses, where `y` is what was read. `fitting.py` explains the first guess, `model.py`
computes the misfit, and `measuring.py` sends the pulses and judges the result.
"""
