# The BIDS App. This recipe has not been built.
FROM python:3.12-slim
COPY pyproject.toml README.md LICENSE /src/
COPY brainlake /src/brainlake
RUN pip install --no-cache-dir '/src[dwi,s3]' && rm -r /src
# Containers often run as a user who has no home and cannot write beside the package.
ENV NUMBA_CACHE_DIR=/tmp/numba MPLCONFIGDIR=/tmp/matplotlib
ENTRYPOINT ["brainlake-bids"]
