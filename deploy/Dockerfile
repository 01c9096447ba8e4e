# From the root of the checkout: docker build -f deploy/Dockerfile -t peerd:0.1.0 .
# The full image has a compiler, for the kernels.
FROM python:3.11 AS build
WORKDIR /src
COPY pyproject.toml README.md ./
COPY peerd peerd
RUN python -m venv /opt/peerd && /opt/peerd/bin/pip install --no-cache-dir .

FROM python:3.11-slim
COPY --from=build /opt/peerd /opt/peerd
COPY deploy/supervise.sh /opt/peerd/bin/supervise.sh
RUN install -d -o 10001 -g 10001 /var/lib/peerd
ENV PATH=/opt/peerd/bin:$PATH
# By number, so that Kubernetes can tell that it is not root.
USER 10001:10001
WORKDIR /var/lib/peerd
EXPOSE 7100 7101
ENTRYPOINT ["peerd"]
CMD ["--help"]
