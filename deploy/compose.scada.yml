# Lets a SCADA reach the gateway. Add it to COMPOSE_FILE, as docs/scada.md shows.
services:
  gateway:
    build:
      args: { EXTRA: opcua }
    # Modbus has no login, so these do not follow FABTIR_BIND.
    ports:
      - "${FABTIR_SCADA_BIND:-127.0.0.1}:5020:5020"
      - "${FABTIR_SCADA_BIND:-127.0.0.1}:4840:4840"
