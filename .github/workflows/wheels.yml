name: Wheels

on:
  push:
    branches: [main]
    tags: ["*"]
  workflow_dispatch:

permissions:
  contents: read

jobs:
  build:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: make wheels
      - uses: actions/upload-artifact@v4
        with:
          name: wheels
          path: dist/*.whl

  test:
    needs: build
    strategy:
      fail-fast: false
      matrix:
        runner: [ubuntu-latest, ubuntu-24.04-arm, macos-latest, windows-latest]
        torch: ["torch==2.10.0", "torch"]
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 60
    defaults:
      run:
        shell: bash
    steps:
      # The package's source is left out, so that only the wheel can be imported.
      - uses: actions/checkout@v4
        with:
          sparse-checkout: |
            .ci
            benchmarks
            tests
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - uses: actions/download-artifact@v4
        with:
          name: wheels
          path: dist
      - run: |
          pip install --no-index --no-deps --find-links dist torchglasso
          pip install "${{ matrix.torch }}" "torchglasso[pandas,sklearn]" cvxpy hypothesis pytest
      - run: python .ci/main_job.py prebuilt
        env:
          CXX: absent
      - run: >-
          python -m pytest -m "not slow" tests/lasso/test_contract*.py tests/lasso/test_gradients*.py
          tests/lasso/test_lanes.py tests/public/test_nn_fused.py tests/public/test_nn_frozen.py
        env:
          CXX: absent
