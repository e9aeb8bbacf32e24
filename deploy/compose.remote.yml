# Lets acquirers on other machines reach NATS. Add it to COMPOSE_FILE, as docs/deployment.md shows.
services:
  secrets:
    environment:
      FABTIR_NATS_HOSTS: ${FABTIR_NATS_HOSTS:?give the name by which other machines reach this one}
  nats:
    ports: ["4222:4222"]
