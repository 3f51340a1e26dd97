"""An MkDocs hook that makes the README the site's home page, so that each link works here and on a code host."""

from pathlib import Path

from mkdocs.structure.files import File, Files


def on_files(files: Files, config) -> Files:
    readme = (Path(config.config_file_path).parent / "README.md").read_text("utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    return markdown.replace("../README.md", "index.md")
