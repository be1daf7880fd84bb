"""MkDocs hooks. They add what lies outside docs/, so that each page reads the same there and on the site."""

from importlib import import_module
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
PACKAGES = (
    "flexenv",
    "flexenv.family",
    "flexenv.baselines",
    "flexenv.agents",
    "flexenv.experiments",
    "flexenv.experiments.leaderboard",
    "flexenv.planning",
)
ENVIRONMENTS = (
    "flexenv.env.FlexCapEnv",
    "flexenv.vector.FlexCapVectorEnv",
    "flexenv.family.env.FlexCapFamilyEnv",
    "flexenv.family.env.FlexCapFamilyVectorEnv",
)


def reference() -> dict[str, list[str]]:
    """The pages of the API reference: each one's title, and the full names of what it documents."""
    exported = {name: [f"{name}.{each}" for each in import_module(name).__all__] for name in PACKAGES}
    return exported | {"Environments": list(ENVIRONMENTS)}


def on_config(config: MkDocsConfig) -> None:
    config.nav.append({"API reference": [f"reference/{title.lower()}.md" for title in reference()]})


def on_files(files: Files, config: MkDocsConfig) -> None:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    for path in (ROOT / "LICENSE", ROOT / "CITATION.cff", *(ROOT / "examples").glob("*.*")):
        files.append(File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=str(path)))
    for title, names in reference().items():
        content = "\n\n".join([f"# {title}", *(f"::: {name}" for name in names)])
        files.append(File.generated(config, f"reference/{title.lower()}.md", content=content))


def on_page_markdown(markdown: str, **_: object) -> str:
    return markdown.replace("](../README.md", "](index.md").replace("](../", "](")
