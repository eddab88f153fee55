name: CI

on:
  push:
    branches: [main]
    tags: ["v*"]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

jobs:
  # `lint` and `test` are the scripts that .ci/run calls. Each installs what else it needs.
  script:
    name: ${{ matrix.script }}
    strategy:
      fail-fast: false
      matrix:
        script: [lint, test, wheel]
    runs-on: ubuntu-24.04
    # The scripts take Debian's packages. Ubuntu has Chromium only as a snap.
    container:
      image: rust:1.95-bookworm
      # Tests kill sidecars whose parents have gone, so something must reap them.
      options: --init --shm-size 1g
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
          # The tests build an earlier release from the history.
          fetch-depth: 0
      # The checkout belongs to another user than the container's, which git would refuse.
      - run: git config --global --add safe.directory "$PWD"
      - uses: actions/setup-node@v5
        with:
          node-version: 20
      - run: rustup component add clippy rustfmt
      - uses: Swatinem/rust-cache@v2
        with:
          key: ${{ matrix.script }}
      - run: scripts/${{ matrix.script }}
      - if: matrix.script == 'wheel'
        name: Try the wheel outside the checkout
        run: |
          python3 -m venv /tmp/user
          /tmp/user/bin/pip install target/wheels/*.whl
          cd /tmp
          user/bin/python -c 'import cstp_cache'
          user/bin/cstp-cache demo
      - if: matrix.script == 'wheel'
        uses: actions/upload-artifact@v4
        with:
          name: wheel
          path: target/wheels/*.whl
          if-no-files-found: error

  # scripts/lint leaves this out, because apt, pip and npm have no build of it by its makers.
  dependencies:
    runs-on: ubuntu-24.04
    timeout-minutes: 15
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: EmbarkStudios/cargo-deny-action@v2
        with:
          rust-version: "1.95.0"
          arguments: --locked
          command: check bans licenses sources
