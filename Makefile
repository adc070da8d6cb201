PYTHON ?= python3
VENV ?= .venv
RUN := $(VENV)/bin/python
# The torch to install where there is none and no GPU: one with a CPU build on offer.
CPU_TORCH ?= torch==2.13.0
EXAMPLES ?= 2000
PYTEST := $(RUN) -m pytest --numprocesses=auto --maxprocesses=4 --dist=worksteal
# The tests that reach the C++.
NATIVE_TESTS := tests/lasso/test_contract*.py tests/lasso/test_gradients*.py \
    tests/lasso/test_descent.py tests/lasso/test_adjoint.py tests/lasso/test_sparse.py \
    tests/lasso/test_lanes.py tests/public/test_nn_fused.py tests/lasso/test_ordering.py tests/lasso/test_properties_large.py \
    tests/public/test_path.py tests/public/test_sting.py tests/public/test_graphs*.py \
    tests/models/test_links.py tests/models/test_joint.py tests/models/test_properties.py::test_joint \
    -k 'not (pista or gista or obn or alm or dual_gradient or solve- or interrupt or glasso-cpu-isolet)'

.PHONY: demo test test-slow test-kernels emulate test-gpu test-arm test-windows campaign gradients compatibility docs lint wheel-check wheels binary-wheel installs devices sanitize benchmark clean

demo: $(VENV)/.sklearn
	$(RUN) examples/demo.py

test: $(VENV)/.test
	$(PYTEST) -m 'not slow' $(ARGS)

test-slow: $(VENV)/.test
	$(PYTEST) -m slow $(ARGS)

# The Triton kernels: compiled, run on the emulated GPU, and watched in Triton's interpreter.
test-kernels: $(VENV)/.test
	EMULATE_SM=80 $(PYTEST) tests/kernels tests/lasso/test_contract*.py \
	    tests/lasso/test_properties.py tests/lasso/test_gradients*.py \
	    tests/lasso/test_forward_mode.py tests/lasso/test_stalls.py \
	    tests/public/test_nn_fused.py $(ARGS)
	EMULATE_SM=90 $(PYTEST) tests/kernels/test_emulator.py tests/kernels/test_real_data.py \
	    -k 'not (gista or library or unknown)'
	TRITON_INTERPRET=1 $(PYTEST) tests/kernels/test_interpreted.py

# A GPU user's job, as compiled code on the emulated GPU. EMULATE_SM=90 chooses another target.
emulate: $(VENV)/.triton
	$(RUN) -m tests.emulator

# Only the tests that run on a GPU. It fails if torch sees none.
test-gpu: $(VENV)/.test
	$(RUN) -c "import sys, torch; sys.exit(0 if torch.cuda.is_available() else f'torch {torch.__version__} sees no GPU.')"
	$(RUN) -m pytest -k 'cuda and not test_cuda_path' $(ARGS)

campaign: $(VENV)/.test
	TORCHGLASSO_EXAMPLES=$(EXAMPLES) $(RUN) -m pytest --numprocesses=auto -m hypothesis $(ARGS)

# Gradients beside exact ones, on the CPU and on the emulated GPU.
gradients: $(VENV)/.test
	$(RUN) -m tests.lasso.gradient_campaign --first 100000 --count 20000
	$(RUN) -m tests.lasso.gradient_campaign --first 300000 --count 5000 --copies 16
	EMULATE_SM=80 $(RUN) -m tests.lasso.gradient_campaign --first 200000 --count 2000
	for panels in 2 4 8; do EMULATE_SM=80 $(RUN) -m tests.lasso.gradient_campaign \
	    --first 400000 --count 500 --panels $$panels || exit; done

# Each earlier release's examples and docs, run on this code. It needs the git history.
compatibility: $(VENV)/.test
	$(RUN) .ci/released.py

wheel-check: $(VENV)/.lint
	$(RUN) .ci/installs.py '$(CPU_TORCH)' wheel

# ARGS may choose among linux, arm, macos and windows.
wheels: $(VENV)/.wheels
	$(RUN) .ci/wheels.py $(ARGS)
	$(RUN) .ci/mps_operations.py

binary-wheel: $(VENV)/.wheels
	$(RUN) .ci/wheels.py linux

installs: $(VENV)/.lint
	$(RUN) .ci/installs.py '$(CPU_TORCH)' $(ARGS)

devices: $(VENV)/.test
	$(RUN) -m benchmarks.devices

# The manual and the API reference as a site. A broken link is an error.
docs: $(VENV)/.docs
	$(RUN) -m sphinx --quiet --fail-on-warning --fresh-env --conf-dir docs . build/site
	@echo Open build/site/README.html

lint: $(VENV)/.lint
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy
	$(VENV)/bin/lint-imports --no-cache --no-logo
	$(VENV)/bin/clang-format --dry-run --Werror kernels/cpp/*/* tests/emulator/cpp/*

# The C++ under AddressSanitizer and UBSan. Needs GCC on Linux.
sanitize: $(VENV)/.test
	TORCHGLASSO_CXXFLAGS='-O1 -g1 -fsanitize=address,undefined -fno-sanitize-recover=all -D_GLIBCXX_ASSERTIONS' \
	LD_PRELOAD="$(foreach name,asan ubsan stdc++,$(shell $(CXX) -print-file-name=lib$(name).so))" \
	ASAN_OPTIONS=detect_leaks=0 \
	$(RUN) -m pytest --capture=sys $(NATIVE_TESTS) $(ARGS)

# Two other systems' wheels. Under Wine 8, cvxpy's solver does not load, and any C++ exception of
# torch's may break the process. ARM's emulator is too slow for large references.
test-windows: $(VENV)/.wheels
	$(RUN) .ci/foreign.py windows $(NATIVE_TESTS) \
	    $(addprefix --deselect tests/models/test_joint.py::test_,it_agrees an_early_stop indefinite) \
	    $(foreach name,regressions the_symmetric_lasso the_graphical_group_lasso, \
	        --deselect tests/public/test_graphs.py::test_$(name)_against_cvxpy) $(ARGS)

test-arm: $(VENV)/.wheels
	$(RUN) .ci/foreign.py arm tests/lasso/test_contract_engines.py tests/lasso/test_lanes.py \
	    tests/public/test_nn_fused.py \
	    -k 'not (pista or gista or obn or alm or dual_gradient or solve- or compil or -64 or -65 or -100)' $(ARGS)

benchmark: $(VENV)/.test
	$(RUN) -m pytest benchmarks --benchmark-columns=min,median,rounds $(ARGS)

clean:
	rm -rf $(VENV) build dist *.egg-info

$(VENV)/.torch:
	$(PYTHON) .ci/environment.py $(VENV) '$(CPU_TORCH)'
	touch $@

$(VENV)/.sklearn $(VENV)/.triton $(VENV)/.test $(VENV)/.docs $(VENV)/.lint $(VENV)/.wheels: $(VENV)/.%: pyproject.toml $(VENV)/.torch
	$(RUN) -m pip install --quiet --editable '.[$*]'
	touch $@
