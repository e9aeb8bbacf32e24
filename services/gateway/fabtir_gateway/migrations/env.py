"""Run by Alembic, on the connection that `fabtir.database.migrate` hands over."""

from alembic import context

given = context.config.attributes
context.configure(connection=given["connection"], version_table_schema=given["schema"])
with context.begin_transaction():
    context.run_migrations()
