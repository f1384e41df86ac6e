FROM python:3.11-slim

WORKDIR /app
COPY pyproject.toml README.md ./
COPY processors processors
COPY streams streams
COPY faultwave faultwave
RUN pip install --no-cache-dir '.[scada]' && useradd --system faultwave && install -d -o faultwave /data /var/cache/faultwave

USER faultwave
# Compiled now, or each new container would spend half a minute on it. Another kind of CPU compiles anew.
ENV NUMBA_CACHE_DIR=/var/cache/faultwave
RUN python -m streams.kafka.stages.warm_up
ENTRYPOINT ["faultwave"]
CMD ["--help"]
