import re

import pytest
from helpers import ROOT

LIBRARY = ROOT / "src/kernelmpc"
LAYERS = (
    "base controller native spec plant mpc solver terminal estimator checks reach export proof "
    "verify design report studies workflow interactive"
)


@pytest.mark.parametrize("package", sorted(p.parent.name for p in LIBRARY.glob("*/__init__.py")))
def test_a_package_imports_only_from_those_before_it(package):
    layers = LAYERS.split()
    allowed = {*layers[: layers.index(package) + 1], "__version__"}
    for path in (LIBRARY / package).rglob("*.py"):
        text = path.read_text("utf-8")
        imported = re.findall(r"(?:from|import) kernelmpc(?:\.| import )(\w+)", text)
        assert set(imported) <= allowed, path
