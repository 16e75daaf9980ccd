import pytest


@pytest.fixture(params=["pardiso", "superlu"])
def backend(request):
    if request.param == "pardiso":
        pytest.importorskip("pypardiso")
    return request.param
