"""Write the report and the figures. Drawing libraries load on first use, so other commands do not wait for them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from dctmpc import InputError
from dctmpc.io.files import atomic
from orchestrator.report.runs import choose_run, load_run
from orchestrator.store import Store

ATTACHED_RUNS = 200  # the most trajectories that the report at a campaign's end reads


def write_report(store: Store, out: Path | None = None, most: int | None = None) -> Path:
    """`most` caps the runs whose trajectories are read. The ranking and the counts always cover every run."""
    from orchestrator.report.page import render_page

    path = out or store.folder / "report.html"
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out {path}: must name an HTML file, such as {path.parent / 'report.html'}.")
    page = render_page(store, most)
    with _writing(path) as file:
        file.write(page.encode(errors="replace"))
    return path


def write_figures(
    store: Store,
    run: str | None = None,
    kind: str = "png",
    out: Path | None = None,
    remark: Callable[[str], None] = lambda _: None,
) -> list[Path]:
    """The figures that this run has. `remark` is told why any other is left out."""
    from orchestrator.report.figures import Omitted, draw_figures, save_figure

    chosen, paths = load_run(store, choose_run(store, run)), []
    for drawing in draw_figures(store, chosen):
        if isinstance(drawing, Omitted):
            remark(f"No {drawing.stem} figure: {drawing.reason}")
            continue
        paths.append((out or store.folder / "figures" / chosen.record.run) / f"{drawing.stem}.{kind}")
        with _writing(paths[-1]) as file:
            save_figure(drawing.figure, file, kind)
    return paths


def attachments(store: Store, scratch: Path) -> list[Path]:
    """For MLflow: the report, which stays in the output folder, and a typical run's figures, in `scratch`."""
    report = write_report(store, most=ATTACHED_RUNS)
    began = any(store.trajectory_file(run).exists() for run in store.manifest().runs)
    return [report, *(write_figures(store, out=scratch) if began else ())]


@contextmanager
def _writing(path: Path) -> Iterator[IO[bytes]]:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic(path) as file:
            yield file
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}). Choose another place with --out.") from None
