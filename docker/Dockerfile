# From the top of the checkout:
#   docker build -f docker/Dockerfile -t oedfenics .
#   docker run --rm --user "$(id -u):$(id -g)" -v "$PWD:/data" oedfenics oedfenics init city
ARG BASE=dolfinx/dolfinx:v0.11.0
FROM ${BASE}

COPY . /opt/oedfenics
RUN bash /opt/oedfenics/docker/install.sh

ENV PATH=/opt/oedfenics/.venv/bin:$PATH
WORKDIR /data
USER 1000:1000
ENTRYPOINT ["/opt/oedfenics/docker/entrypoint.sh"]
CMD ["oedfenics", "--help"]
