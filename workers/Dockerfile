# The command line and the worker. Build from the repository's root:
#   docker build -f workers/Dockerfile .
FROM python:3.11-slim-bookworm AS build

ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
RUN python -m venv /opt/loadrepair
WORKDIR /source

# cpu, or a CUDA build such as cu130, which brings its own CUDA libraries.
ARG TORCH_BUILD=cpu
# Torch comes first, so that a change of the source does not download it again.
COPY constraints.txt .
RUN /opt/loadrepair/bin/pip install --constraint constraints.txt \
    --index-url "https://download.pytorch.org/whl/${TORCH_BUILD}" torch

COPY . .
RUN /opt/loadrepair/bin/pip install --constraint constraints.txt .


FROM python:3.11-slim-bookworm

RUN useradd --uid 10001 --no-create-home loadrepair && install -d -o loadrepair /data
COPY --from=build /opt/loadrepair /opt/loadrepair

# HOME and USER are set so that `--user` works with an id that the image does not know.
ENV PATH=/opt/loadrepair/bin:$PATH PYTHONUNBUFFERED=1 HOME=/tmp USER=loadrepair
USER 10001
WORKDIR /data
ENTRYPOINT ["loadrepair"]
CMD ["worker"]
