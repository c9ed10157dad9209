name: Test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      # PyMC 6 needs the later Python. The last one listed is the default.
      - uses: actions/setup-python@v5
        with:
          python-version: |
            3.13
            3.11
      # For conda-forge's CmdStan.
      - uses: mamba-org/setup-micromamba@v2
      - run: make test
