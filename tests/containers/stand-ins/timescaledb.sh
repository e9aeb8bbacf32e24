#!/bin/bash
# What the real image's entry point does with the variables that the compose file sets.
set -euo pipefail

if [ "$(id -u)" = 0 ]; then
    # Read as root, as the real one does: the server's user may not read the file.
    POSTGRES_PASSWORD=$(<"$POSTGRES_PASSWORD_FILE")
    export POSTGRES_PASSWORD
    install -d -o postgres -g postgres -m 700 "$PGDATA"
    install -d -o postgres -g postgres /var/run/postgresql
    exec setpriv --reuid postgres --regid postgres --init-groups bash "$0" "$@"
fi

if [ ! -s "$PGDATA/PG_VERSION" ]; then
    initdb --no-sync --username "$POSTGRES_USER" --pwfile <(echo "$POSTGRES_PASSWORD") --auth-local trust --auth-host trust
    echo "host all all all scram-sha-256" >>"$PGDATA/pg_hba.conf"
    cat >>"$PGDATA/postgresql.conf" <<CONF
listen_addresses = '*'
shared_preload_libraries = 'timescaledb'
timescaledb.telemetry_level = $TIMESCALEDB_TELEMETRY
CONF
    pg_ctl --options "-c listen_addresses=''" start
    psql -X -v ON_ERROR_STOP=1 --username "$POSTGRES_USER" --dbname template1 \
        -c "CREATE EXTENSION timescaledb" -c "CREATE DATABASE \"$POSTGRES_DB\""
    pg_ctl stop
fi
unset POSTGRES_PASSWORD
exec "$@"
