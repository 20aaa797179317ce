import os
import tempfile

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"


def pytest_configure(config):
    # One cache for all workers, and none in the user's home.
    if "PYTEST_XDIST_WORKER" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="kernelmpc-tests-")
        os.environ["KERNELMPC_CACHE"] = folder.name
        config.add_cleanup(folder.cleanup)


def pytest_collection_modifyitems(items):
    # Whole runs take longest. Started first, they leave no worker waiting alone at the end.
    slow = ("test_workflow.py", "test_scale.py", "test_tutorials.py", "test_package.py")
    items.sort(key=lambda item: item.path.name not in slow)
