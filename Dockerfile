# One image for every service and command; see docs/services/deployment.md.
# The base needs python3, 3.11 or later, with its venv module.
ARG BASE_IMAGE=python:3.11-slim-bookworm

FROM ${BASE_IMAGE} AS dependencies
ARG EXTRAS=""
# With PIP_NO_INDEX=1, everything comes from deploy/wheels.
ARG PIP_NO_INDEX=0
# The pattern lets that folder be absent.
COPY pyproject.toml constraints.txt deploy/requirements.py deploy/wheel[s] /source/
# The packages' tests are dropped, but for the one folder of them that astropy itself imports.
RUN cd /source \
    && python3 -m venv /opt/builder \
    && python3 -m venv --without-pip /opt/stochcal \
    && python3 requirements.py build > build.txt \
    && python3 requirements.py run "$EXTRAS" > run.txt \
    && export PIP_FIND_LINKS=/source PIP_CONSTRAINT=constraints.txt PIP_ONLY_BINARY=:all: \
        PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_QUIET=1 \
    && /opt/builder/bin/pip install --no-compile --requirement build.txt \
    && /opt/builder/bin/pip --python /opt/stochcal/bin/python \
        install --no-compile --requirement run.txt \
    && find /opt/stochcal/lib -type d -name tests -not -path '*/astropy/tests' \
        -prune -exec rm -r {} + \
    && /opt/stochcal/bin/python -m compileall -qq -j 0 /opt/stochcal/lib

FROM dependencies AS package
COPY . /source
RUN cd /source \
    && /opt/builder/bin/python -m hatchling build --target wheel \
    && /opt/builder/bin/pip --python /opt/stochcal/bin/python install --quiet --no-index \
        --no-deps --no-warn-script-location --root /package dist/*.whl \
    && cp -r deploy/image /package/opt/stochcal/deploy \
    && chmod -R a+rX /package

FROM ${BASE_IMAGE}
ENV PATH=/opt/stochcal/bin:$PATH \
    HOME=/tmp \
    STOCHCAL_CACHE_DIR=/cache
HEALTHCHECK --interval=30s --timeout=20s --start-period=60s \
    CMD ["stochcal", "probe", "--timeout", "10"]
ENTRYPOINT ["stochcal"]
CMD ["--help"]
COPY --from=dependencies /opt/stochcal /opt/stochcal
COPY --from=package /package /
# The kernels are stored beside the package. Another kind of CPU compiles its own into /cache.
RUN env -u STOCHCAL_CACHE_DIR python /opt/stochcal/deploy/compile_kernels.py \
    && useradd --uid 10001 --user-group --no-create-home --home-dir /tmp stochcal \
    && install -d -o 10001 -g 10001 /data /state \
    && install -d -m 1777 /cache
VOLUME /cache
USER 10001:10001
