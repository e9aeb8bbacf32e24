# In place of python:3.11-slim-bookworm: Debian 12's Python, with this machine's settings for pip.
ARG ROOT
FROM ${ROOT}
COPY pip.conf pip-ca.pem /etc/
