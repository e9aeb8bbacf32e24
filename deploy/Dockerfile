# One image for every service. Build it from the repository's root: docker build -f deploy/Dockerfile .
ARG BASE=python:3.11.16-slim-bookworm

FROM ${BASE} AS build
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /src
# The dependencies have a layer of their own, so that a change of code does not fetch them again.
COPY pyproject.toml constraints.txt ./
RUN python3 -m venv /opt/fabtir \
    && python3 -c "import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" \
        > requirements.txt \
    && /opt/fabtir/bin/pip install --constraint constraints.txt --requirement requirements.txt
COPY . .
RUN /opt/fabtir/bin/pip install --no-deps .

FROM ${BASE}
# A new volume takes its owner and mode from the folder that it covers.
RUN groupadd --gid 10001 fabtir \
    && useradd --uid 10001 --gid 10001 --no-log-init --create-home --shell /usr/sbin/nologin fabtir \
    && install -d -o fabtir -g fabtir -m 750 /data /secrets \
        /secrets/private /secrets/services /secrets/nats /secrets/database /secrets/grafana \
        /secrets/gateway /secrets/calibrator
COPY --from=build /opt/fabtir /opt/fabtir
ENV PATH=/opt/fabtir/bin:$PATH PYTHONUNBUFFERED=1
USER 10001:10001
WORKDIR /data
EXPOSE 8000
CMD ["fabtir", "--help"]
