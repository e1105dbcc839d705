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
        os: [ubuntu-latest, macos-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with:
          node-version: 24
      # The tests use several loopback addresses, and macOS has only one until it is given more.
      - if: runner.os == 'macOS'
        run: for last in 2 7 9 77; do sudo ifconfig lo0 alias 127.0.0.$last; done
      - run: npm ci
      - run: npm test
