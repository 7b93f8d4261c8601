# The tests on each system, and the wheels, the playground and the image.
# `.ci/run` also has the checks that need root.
name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        system: [ubuntu-latest, macos-latest, windows-latest]
    runs-on: ${{ matrix.system }}
    timeout-minutes: 45
    steps:
      # The tests compare files byte for byte.
      - run: git config --global core.autocrlf false
      - uses: actions/checkout@v4
      - run: cargo test --locked

  upgrade:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
        with:
          # The last release is built from git.
          fetch-depth: 0
      - run: cargo build --release --locked
      - run: .ci/upgrade target/release

  wheel:
    strategy:
      fail-fast: false
      matrix:
        system: [ubuntu-latest, macos-latest, windows-latest]
    runs-on: ${{ matrix.system }}
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - run: pipx run maturin==1.16.0 build --release --locked --out dist
      # It also uses the wheel as Gradescope does, which runs Linux.
      - if: runner.os == 'Linux'
        run: .ci/wheel
      - uses: actions/upload-artifact@v4
        with:
          name: wheel-${{ runner.os }}
          path: dist

  playground:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - run: rustup target add wasm32-unknown-unknown
      - run: playground/build
      - uses: actions/upload-artifact@v4
        with:
          name: playground
          path: target/playground

  image:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - run: docker build --file Containerfile --tag session-bank .
      - run: docker run --rm --read-only session-bank branch --version
