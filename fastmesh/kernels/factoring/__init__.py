"""From a matrix to the phases that realize it.

`givens.py` factors a unitary into one 2×2 rotation for each MZI, by zeroing its entries one at a
time. An MZI has only two phases, and so can match its rotation only up to a phase on each input.
`realize.py` therefore goes through the MZIs from the outputs, and lets each take on the phases that
the ones after it left over. What remains at the inputs is the phase screen.

`small.py` does the factoring of `givens.py` for many small matrices at once. `steering.py` serves
the descents that go on from there when the chip is not ideal.
"""
