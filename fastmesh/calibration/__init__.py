"""Learning a model of a chip from what it does at random settings.

| Folder | The chip offers | Entry points | Result |
| --- | --- | --- | --- |
| `amplitudes` | phases, complex fields at its ports, monitors | `calibrate` | a `Mesh` |
| `powers` | drives in volts, powers at its outputs | `fit_twin`, `measure_twin` | a `Twin` |

Both face the same difficulty. Every output depends on all shifters' offsets at once, through a
product of sines, so a descent from a blind guess ends in a false minimum. Each method therefore has
its own way to a first guess of the offsets, and then fits all parameters by least squares, with the
element kernels. Both judge the result on measurements that were held out of the fit, and take more
measurements for as long as that helps (`diagnostics.py`).
"""
