# From the top of the repository: docker build -f deploy/Dockerfile -t ndnweave .

FROM python:3.12-slim AS build
RUN apt-get update && apt-get install -y --no-install-recommends gcc libc6-dev
COPY . /source
RUN python -m venv /opt/ndnweave \
 && /opt/ndnweave/bin/pip install --no-cache-dir "/source[s3]" \
 && /opt/ndnweave/bin/python -c "import ndnweave.coding._gf256, ndnweave.wire._scan"

FROM python:3.12-slim
COPY --from=build /opt/ndnweave /opt/ndnweave
ENV PATH=/opt/ndnweave/bin:$PATH
RUN groupadd --gid 10001 ndnweave \
 && useradd --uid 10001 --gid 10001 --create-home ndnweave \
 && install -d -o ndnweave -g ndnweave /var/lib/ndnweave /run/ndnweave /srv/ndnweave
USER 10001:10001
ENTRYPOINT ["ndnweave"]
