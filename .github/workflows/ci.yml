name: CI

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "17 2 * * *"
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.event_name }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  checks:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # The compatibility tests run the released commits.
          persist-credentials: false
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11" # The version that constraints.txt is for.
      - uses: actions/cache@v4
        with:
          path: build/test-data
          key: test-data-${{ hashFiles('tests/public_data.toml') }}
      - name: Run every check
        env:
          # Some test files are published nowhere in the form that tests read; see CONTRIBUTING.md.
          STOCHCAL_TEST_DATA_MIRROR: ${{ vars.STOCHCAL_TEST_DATA_MIRROR }}
        run: |
          sudo git config --system --add safe.directory '*'
          sudo --preserve-env=STOCHCAL_TEST_DATA_MIRROR env "PATH=$PATH" .ci/run

  qualify:
    if: github.event_name == 'schedule' || github.event_name == 'workflow_dispatch'
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - name: Run the recipes, the paper, the soak and the oldest dependencies
        env:
          STOCHCAL_TEST_DATA: ${{ github.workspace }}/build/test-data
          STOCHCAL_TEST_DATA_MIRROR: ${{ vars.STOCHCAL_TEST_DATA_MIRROR }}
        run: make test-data qualify
