# The README's two commands, as a newcomer types them: in a fresh clone, with no data folder.
name: readme

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  readme:
    strategy:
      fail-fast: false
      matrix:
        include:
          - { os: ubuntu-latest, reproduce: ./reproduce.sh }
          - { os: macos-latest, reproduce: ./reproduce.sh }
          - { os: windows-latest, reproduce: py -3.12 reproduce.py }
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: "3.12"
      - name: Build the book
        run: ${{ matrix.reproduce }}
      - name: Run the tests
        run: ${{ matrix.reproduce }} test
