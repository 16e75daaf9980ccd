"""Speed and memory measurements; see docs/performance.md and docs/regressions.md.

asv imports every module and subpackage here, in an environment that has only the project. The
folders `quick` and `report` need more, so they have no `__init__.py`.
"""
