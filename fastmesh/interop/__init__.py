"""The engine inside other libraries. Import the submodule that you need.

The names in each submodule's `__all__` are public.
"""
