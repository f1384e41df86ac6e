FROM python:3.11-slim

WORKDIR /app
COPY pyproject.toml README.md ./
COPY processors processors
COPY streams streams
COPY faultwave faultwave
RUN pip install --no-cache-dir . && useradd --system faultwave && install -d -o faultwave /data

USER faultwave
ENTRYPOINT ["faultwave"]
CMD ["--help"]
