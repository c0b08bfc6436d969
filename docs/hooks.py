"""For MkDocs: the README is the site's first page. The changelog and the linked examples go with it."""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent


def on_files(files, config):
    for page, name in {"index.md": "README.md", "CHANGELOG.md": "CHANGELOG.md"}.items():
        files.append(File.generated(config, page, content=(ROOT / name).read_text().replace("](docs/", "](")))
    for path in (*ROOT.glob("examples/*.*"), ROOT / "CITATION.cff"):
        files.append(File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, **_):
    return re.sub(r"\]\(\.\./examples/", "](examples/", markdown)
