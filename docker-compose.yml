# An aggregator and two centres on one machine. `docker compose up` calibrates a simulation.
#
# For your own MSs, put these lines in a file .env beside this one; see docs/services/deployment.md.
#   NORTH_DATA=/data/low-subbands
#   SOUTH_DATA=/data/high-subbands
#   JOB_DIR=/data/job        (holds job.toml and the sky model, and gets the solutions)
#   JOB=night-1
#   RUN_AS=1000:1000         (the owner of those folders)

x-confined: &confined
  image: ${STOCHCAL_IMAGE:-stochcal:local}
  user: ${RUN_AS:-10001:10001}
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-service: &service
  <<: *confined
  restart: unless-stopped
  stop_grace_period: 30s
  depends_on:
    setup: {condition: service_completed_successfully}

x-agent: &agent
  <<: *service
  command: [agent, --data-root=/data]
  environment:
    STOCHCAL_CERTS: /certs
    STOCHCAL_LISTEN: 0.0.0.0:7442
    STOCHCAL_MEMORY: ${AGENT_MEMORY:-1GB}
    STOCHCAL_THREADS: ${AGENT_THREADS:-}

x-fusion: &fusion
  <<: *service
  command: [fusion, --state-dir=/state, "--agent=agent1:7442", "--agent=agent2:7442"]
  environment:
    STOCHCAL_CERTS: /certs
    STOCHCAL_LISTEN: 0.0.0.0:7441
    STOCHCAL_AGGREGATOR: aggregator:7440
    no_grpc_proxy: aggregator  # Docker may add a proxy to every container's environment.
    STOCHCAL_SILENCE_SECONDS: ${SILENCE_SECONDS:-}

x-job: &job
  <<: *confined
  entrypoint: [stochcal, job]
  environment:
    STOCHCAL_CERTS: /certs
    STOCHCAL_FUSION: fusion:7441
  healthcheck: {disable: true}

services:
  # Runs once, as root and with no network, to make the keys and the demo and hand them over.
  setup:
    <<: *confined
    build: .
    user: "0:0"
    cap_add: [CHOWN, DAC_OVERRIDE, FOWNER]
    network_mode: none
    entrypoint: [python, /opt/stochcal/deploy/compose_setup.py]
    healthcheck: {disable: true}
    environment:
      RUN_AS: ${RUN_AS:-10001:10001}
      NORTH_DATA: ${NORTH_DATA:-}
      SOUTH_DATA: ${SOUTH_DATA:-}
      JOB_DIR: ${JOB_DIR:-}
    volumes:
      - no-cache:/cache:ro
      - ca-key:/keys/ca
      - aggregator-key:/keys/aggregator
      - job:/volumes/job
      - north-fusion-key:/keys/north-fusion
      - north-agent1-key:/keys/north-agent1
      - north-agent2-key:/keys/north-agent2
      - north-client-key:/keys/north-client
      - north-data:/volumes/north-data
      - north-state:/volumes/north-state
      - south-fusion-key:/keys/south-fusion
      - south-agent1-key:/keys/south-agent1
      - south-agent2-key:/keys/south-agent2
      - south-client-key:/keys/south-client
      - south-data:/volumes/south-data
      - south-state:/volumes/south-state

  aggregator:
    <<: *service
    command: [aggregator, --member=local/north, --member=local/south]
    environment:
      STOCHCAL_CERTS: /certs
      STOCHCAL_LISTEN: 0.0.0.0:7440
      STOCHCAL_ROUND_SECONDS: ${ROUND_SECONDS:-300}
    networks: [north-uplink, south-uplink]
    volumes:
      - aggregator-key:/certs:ro
      - aggregator-cache:/cache

  north-fusion:
    <<: *fusion
    networks:
      north: {aliases: [fusion]}
      north-uplink: {}
    ports: ["127.0.0.1:${NORTH_PORT:-7441}:7441"]
    volumes:
      - north-fusion-key:/certs:ro
      - north-state:/state:nocopy
      - north-fusion-cache:/cache

  north-agent1:
    <<: *agent
    hostname: north-agent1
    networks:
      north: {aliases: [agent1]}
    volumes:
      - north-agent1-key:/certs:ro
      - ${NORTH_DATA:-north-data}:/data
      - north-agent1-cache:/cache

  north-agent2:
    <<: *agent
    hostname: north-agent2
    networks:
      north: {aliases: [agent2]}
    volumes:
      - north-agent2-key:/certs:ro
      - ${NORTH_DATA:-north-data}:/data
      - north-agent2-cache:/cache

  north-job:
    <<: *job
    command: [submit, --wait, "--id=${JOB:-demo}", --federation=local, --config=/job/job.toml,
              "--solutions=/job/${JOB:-demo}-north.h5"]
    depends_on: [aggregator, north-fusion, north-agent1, north-agent2]
    networks: [north]
    volumes:
      - north-client-key:/certs:ro
      - ${JOB_DIR:-job}:/job
      - no-cache:/cache:ro

  south-fusion:
    <<: *fusion
    networks:
      south: {aliases: [fusion]}
      south-uplink: {}
    ports: ["127.0.0.1:${SOUTH_PORT:-7451}:7441"]
    volumes:
      - south-fusion-key:/certs:ro
      - south-state:/state:nocopy
      - south-fusion-cache:/cache

  south-agent1:
    <<: *agent
    hostname: south-agent1
    networks:
      south: {aliases: [agent1]}
    volumes:
      - south-agent1-key:/certs:ro
      - ${SOUTH_DATA:-south-data}:/data
      - south-agent1-cache:/cache

  south-agent2:
    <<: *agent
    hostname: south-agent2
    networks:
      south: {aliases: [agent2]}
    volumes:
      - south-agent2-key:/certs:ro
      - ${SOUTH_DATA:-south-data}:/data
      - south-agent2-cache:/cache

  south-job:
    <<: *job
    command: [submit, --wait, "--id=${JOB:-demo}", --federation=local, --config=/job/job.toml,
              "--solutions=/job/${JOB:-demo}-south.h5"]
    depends_on: [aggregator, south-fusion, south-agent1, south-agent2]
    networks: [south]
    volumes:
      - south-client-key:/certs:ro
      - ${JOB_DIR:-job}:/job
      - no-cache:/cache:ro

networks:
  north: {internal: true}
  south: {internal: true}
  north-uplink: {}
  south-uplink: {}

volumes:
  ca-key: {}
  aggregator-key: {}
  job: {}
  north-fusion-key: {}
  north-agent1-key: {}
  north-agent2-key: {}
  north-client-key: {}
  north-data: {}
  north-state: {}
  south-fusion-key: {}
  south-agent1-key: {}
  south-agent2-key: {}
  south-client-key: {}
  south-data: {}
  south-state: {}
  # Without a name, the image's /cache would be a volume that `down --volumes` can lose track of.
  no-cache: {}
  aggregator-cache: {}
  north-fusion-cache: {}
  north-agent1-cache: {}
  north-agent2-cache: {}
  south-fusion-cache: {}
  south-agent1-cache: {}
  south-agent2-cache: {}
