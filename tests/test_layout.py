import re

import pytest
from helpers import ROOT

LIBRARY = ROOT / "src/kernelmpc"
LAYERS = [
    ["core"],
    ["model"],
    ["mpc", "simulation", "export"],
    ["design", "certify", "identification"],
    ["run"],
]
PACKAGES = sorted(path.parent.name for path in LIBRARY.glob("*/__init__.py"))


@pytest.mark.parametrize("package", PACKAGES)
def test_a_package_imports_only_from_lower_layers(package):
    layer = next(i for i, names in enumerate(LAYERS) if package in names)
    allowed = {package, "__version__", *(name for names in LAYERS[:layer] for name in names)}
    for path in (LIBRARY / package).rglob("*.py"):
        text = path.read_text("utf-8")
        imported = re.findall(r"(?:from|import) kernelmpc(?:\.| import )(\w+)", text)
        assert set(imported) <= allowed, path
