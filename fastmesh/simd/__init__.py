"""SIMD vectors for Numba, and the options and cache with which it compiles. No photonics is here.

Numba leaves vectorizing to LLVM, which gives up on loops like ours. So `vector.py` adds vector
types and their arithmetic, and `access.py` moves them to and from arrays. A vector is as wide as a
register, and each number in it is a *lane*.

Most functions here are Numba *intrinsics*: they run while a kernel is compiled, and write LLVM
instructions into it. A kernel calls them without their first argument, `typing`.
"""
