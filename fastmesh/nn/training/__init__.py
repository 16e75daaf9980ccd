"""The training loop. Each of these files calls the next.

| File | Job |
| --- | --- |
| `front.py` | checks the arguments of `fit`, and reports progress |
| `epochs.py` | takes the steps, and keeps the history and the last good parameters |
| `objective.py` | gives the loss and its gradient |
| `compiled.py` | lays out built-in layers for the kernel in `kernels/network` |
"""

from .front import fit as fit  # pickles name it here
