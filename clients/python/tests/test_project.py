"""The two ways to package the project agree."""

from conftest import ROOT

try:
    import tomllib
except ImportError:  # Python 3.10, where pytest brings this.
    import tomli as tomllib


def test_the_wheel_and_the_package_alone_need_the_same():
    wheel, alone = (
        tomllib.loads((ROOT / path).read_text())["project"]
        for path in ("pyproject.toml", "clients/python/pyproject.toml")
    )
    for field in ("name", "requires-python", "dependencies"):
        assert wheel[field] == alone[field]
    assert wheel["optional-dependencies"]["chroma"] == alone["optional-dependencies"]["chroma"]
