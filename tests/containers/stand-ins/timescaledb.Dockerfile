# In place of timescale/timescaledb:*-pg17: Debian 13's, which is the Apache edition.
ARG ROOT
FROM ${ROOT}
ENV PATH=/usr/lib/postgresql/17/bin:/usr/bin:/bin PGDATA=/var/lib/postgresql/data LANG=C.UTF-8
COPY timescaledb.sh /
ENTRYPOINT ["bash", "/timescaledb.sh"]
STOPSIGNAL SIGINT
