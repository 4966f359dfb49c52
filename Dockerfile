# docker build --target cpu -t gpulev .   &&  docker run gpulev
# docker build --target cuda -t gpulev .  &&  docker run --gpus all gpulev
# CUDA's libraries come as wheels, so the host needs only an NVIDIA driver for CUDA 13 and the container toolkit.

# The packages come from this checkout, which hadolint takes for unpinned ones.
# hadolint global ignore=DL3013

FROM python:3.11-slim-bookworm AS base
WORKDIR /opt/gpulev
COPY pyproject.toml README.md LICENSE ./
COPY gpulev gpulev
COPY kernels kernels
RUN useradd --create-home --uid 1000 gpulev
CMD ["python", "-m", "gpulev", "check"]

FROM base AS cuda
RUN pip install --no-cache-dir ".[cuda13]" "cupy-cuda13x[ctk]==14.2.0"
ENV NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 1000
WORKDIR /home/gpulev

FROM base AS cpu
RUN pip install --no-cache-dir ".[jax,sklearn]"
USER 1000
WORKDIR /home/gpulev
