"""The problem files shipped in the wheel."""

from pathlib import Path

from reljax.errors import unknown

PREFIX = "example:"


def example_paths() -> dict[str, Path]:
    return {path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"))}


def example_path(name: str) -> Path:
    paths = example_paths()
    key = name.removesuffix(".toml").lower()
    if key not in paths:
        raise unknown("example", name, paths)
    return paths[key]
