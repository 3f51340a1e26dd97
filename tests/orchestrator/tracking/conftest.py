import pytest

from benchmarks.tracking.stores import NO_POSTGRESQL, postgresql_programs, postgresql_server

PASSWORD = "hunter2/@:#?%tiger"


@pytest.fixture
def postgresql():
    """The URI of an empty database, on a server of this test's own that asks for a password."""
    pytest.importorskip("psycopg", reason="needs PostgreSQL's driver: run `make setup`")
    with postgresql_server(postgresql_programs() or pytest.skip(NO_POSTGRESQL), PASSWORD, durable=False) as uri:
        yield uri
