import importlib.util
import os

import pytest


@pytest.fixture(params=["pardiso", "superlu"])
def backend(request):
    missing = importlib.util.find_spec("pypardiso") is None
    if request.param == "pardiso" and missing and not os.environ.get("CI"):
        pytest.skip("this platform has no MKL")
    return request.param
