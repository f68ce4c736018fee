name: Tests

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "17 4 * * 1"
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.event_name }}-${{ github.ref }}
  cancel-in-progress: true

# There is no ../shared here, so the tests on published data skip.
jobs:
  tests:
    name: The README's test command
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          # For the environments "oldest" and "newest". The last one is python3.
          python-version: |
            3.10
            3.14
            3.12
      - run: python3 -m venv .venv && .venv/bin/pip install -q tox && .venv/bin/tox

  pyhf-main:
    name: With pyhf's main branch
    if: github.event_name == 'schedule' || github.event_name == 'workflow_dispatch'
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.13"
      - run: python3 -m venv .venv && .venv/bin/pip install -q tox && .venv/bin/tox -e pyhf-main
