"""The most general kernels, which take a mesh as one list of shifters, couplers and losses.

Each such *element* is `exp(p·G)`, for a real parameter `p` and a fixed symmetric generator `G`:

| Element | `p` | `G` |
| --- | --- | --- |
| shifter | its phase | `i` |
| coupler | `π/4` plus its splitter error | `[[0, i], [i, 0]]` |
| loss | in nepers | `−1` |

So an element is its own transpose, `−p` gives its inverse, and the derivative of `Re Σ δ·y` by `p`
is `Re δ·G·field`, with both fields taken where the element stands. One loop thus serves every
parameter. It is slower than the other families, and does the two things that they cannot.

| File | Has |
| --- | --- |
| `walk.py` | the forward and the backward pass |
| `jets.py` | derivatives of any order |
| `output_powers.py`, `pulse_misfit.py` | calibration, where every sample meets other phases |
"""
