apiVersion: 1
datasources:
  - name: fabtir
    uid: fabtir
    type: grafana-postgresql-datasource
    url: timescaledb:5432
    user: fabtir_reader
    isDefault: true
    editable: false
    jsonData:
      database: fabtir
      sslmode: disable  # the connection does not leave the compose network
      postgresVersion: 1500  # Grafana's choice for 15 and later
      maxOpenConns: 10
    secureJsonData:
      password: $__file{/secrets/grafana/reader_password}
