# One image for every service. Build it from the repository's root: docker build -f deploy/Dockerfile .
ARG BASE=python:3.11.16-slim-bookworm

# Only this list reaches the next stage, so that no other edit of pyproject.toml fetches anything again.
FROM ${BASE} AS requirements
COPY pyproject.toml /
RUN python3 -c "import tomllib; print(*tomllib.load(open('/pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" \
    > /requirements.txt

FROM ${BASE} AS environment
ENV PATH=/opt/fabtir/bin:$PATH PYTHONUNBUFFERED=1 PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
RUN python3 -m venv /opt/fabtir

# fabtir's own code is one small last layer over the dependencies, so that a change of code builds quickly.
FROM environment AS build
WORKDIR /src
COPY . .
# An optional part, by its name in pyproject.toml. deploy/compose.scada.yml asks for opcua.
ARG EXTRA=""
RUN pip install --no-deps . && if [ -n "$EXTRA" ]; then \
        python3 -c "import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['optional-dependencies']['$EXTRA'], sep='\n')" \
            > extra.txt \
        && pip install --constraint constraints.txt --requirement extra.txt; \
    fi

FROM environment
COPY --from=requirements /requirements.txt /opt/
COPY constraints.txt /opt/
RUN pip install --constraint /opt/constraints.txt --requirement /opt/requirements.txt
# A new volume takes its owner and mode from the folder that it covers.
RUN groupadd --gid 10001 fabtir \
    && useradd --uid 10001 --gid 10001 --no-log-init --create-home --shell /usr/sbin/nologin fabtir \
    && install -d -o fabtir -g fabtir -m 750 /data /secrets \
        /secrets/private /secrets/services /secrets/nats /secrets/database /secrets/grafana \
        /secrets/gateway /secrets/calibrator
USER 10001:10001
WORKDIR /data
COPY --from=build /opt/fabtir /opt/fabtir
EXPOSE 8000
CMD ["fabtir", "--help"]
