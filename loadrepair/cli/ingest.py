"""`loadrepair ingest`."""

from contextlib import nullcontext
from typing import Annotated

import typer

from loadrepair.cli.common import DatabaseUrl, database
from loadrepair.cli.file_options import with_file_options
from loadrepair.errors import InputError
from loadrepair.files.options import ReadOptions


@with_file_options
def ingest(
    files: Annotated[
        list[str], typer.Argument(metavar="FILE...", help="Meter files; - is standard input.")
    ],
    options: ReadOptions,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Say what was understood; use no database.")
    ] = False,
    database_url: DatabaseUrl = None,
) -> None:
    """Load meter files, each whole or not at all."""
    from rich.console import Console
    from rich.progress import Progress

    from loadrepair.storage.ingest import ingest_file

    errors = Console(stderr=True)
    bar = Progress(console=errors, transient=True, disable=not errors.is_terminal)
    task = bar.add_task("Reading", total=1)

    def show(stage: str, share: float) -> None:
        bar.update(task, description=stage, completed=share)

    with nullcontext() if dry_run else database(database_url) as connection:
        for number, path in enumerate(files, 1):
            try:
                with bar:
                    result = ingest_file(connection, path, options, dry_run, show)
            except InputError as error:
                if dry_run or len(files) == 1:
                    raise
                raise InputError(
                    f"{error} Stopped at file {number} of {len(files)}; those before it are loaded."
                ) from None
            typer.echo(result.summary)
            typer.echo(
                "Dry run: nothing was loaded."
                if dry_run
                else f"Loaded: {result.inserted:,} new, {result.corrected:,} corrected, "
                f"{result.unchanged:,} unchanged."
            )
