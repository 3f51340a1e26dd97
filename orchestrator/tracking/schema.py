"""Whether the installed MLflow can open a database as it is. Ask first: it migrates some in place, unasked."""

from __future__ import annotations

import shlex
from functools import cache
from importlib import metadata, resources

from dctmpc import InputError
from orchestrator.credentials import without_credentials


def outdated_revision(uri: str) -> str | None:
    """That of the database's schema, if it is older than MLflow's. A newer one is refused, and a blank one has none."""
    import sqlalchemy
    from alembic.migration import MigrationContext

    with sqlalchemy.create_engine(uri, poolclass=sqlalchemy.NullPool).connect() as connection:
        found = MigrationContext.configure(connection).get_current_revision()
    if found is not None and found not in _revisions():
        raise InputError(
            f"{without_credentials(uri)}: has a schema ({found}) that MLflow {metadata.version('mlflow')} does not "
            "know, and is left as it is. If a newer MLflow wrote it, upgrade: pip install --upgrade mlflow"
        )
    return None if found is None or found == _revisions()[0] else found


def refuse_outdated(uri: str) -> None:
    """For a database of the user's, which others may be using with an older MLflow."""
    if outdated_revision(uri):
        shown = str(without_credentials(uri))
        raise InputError(
            f"{shown}: has the schema of an older MLflow, and is left as it is. Back it up, then run "
            f"`mlflow db upgrade {shlex.quote(shown)}`{'' if uri.startswith('sqlite') else ', with any login'}."
        )


@cache
def _revisions() -> list[str]:
    """The newest first."""
    from alembic.script import ScriptDirectory

    scripts = ScriptDirectory(str(resources.files("mlflow.store") / "db_migrations"))
    return [script.revision for script in scripts.walk_revisions()]
