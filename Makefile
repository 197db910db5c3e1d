# 2.13.0 is the release that the figures in docs/ come from. `make TORCH=2.14.1 ...` picks another.
TORCH ?= 2.13.0
RELEASES ?= 2.6.0 2.13.0 2.14.1
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready-$(TORCH)
STRICT := $(VENV)/.ready-strict-$(TORCH)
CPP := $(wildcard native/*.* native/kernels/*.* tests/native/*.cpp)
BUILD_INPUTS := pyproject.toml CMakeLists.txt $(CPP)
INSTALL := $(BIN)/python -m pip install --quiet "torch==$(TORCH)" --editable ".[dev]"
# Two processes share the cores. So each has one thread, and any that a test adds must not spin.
IN_PARALLEL := OMP_NUM_THREADS=1 OMP_WAIT_POLICY=PASSIVE $(BIN)/python -m pytest --numprocesses=2 --dist=worksteal
# What must also hold with the native kernels off, as on an accelerator.
CORE := $(addprefix tests/schedules/,backends/test_deflation.py backends/test_kernels.py checks/test_bounds.py steps)
CORE += $(addprefix tests/fn/,inputs derivatives methods/test_formed_covariances.py test_functions.py test_plan.py test_promise.py)

.PHONY: demo test lint bench bench-peers test-sanitized test-wide test-aarch64 test-installs test-versions test-suite pack-gpu test-gpu

demo: $(READY)
	for name in miss_and_hit whiten_photographs covariance_pooling; do \
		echo; $(BIN)/python -m examples.$$name || exit 1; \
	done

test: lint
	$(IN_PARALLEL)
	MATRL_FN_NATIVE=0 $(IN_PARALLEL) $(CORE)

lint: $(STRICT)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/clang-format --dry-run --Werror $(CPP)
	$(CXX) -std=c++17 -fsyntax-only -Inative tests/native/selftest.cpp

# Rewrites every measured table and figure in the docs. It takes about an hour and a half.
bench: $(READY)
	$(BIN)/python -m pip install --quiet e3nn geoopt gpytorch jax mlxtend roma spd_learn torch-kf transformers
	for name in headlines gain programs speed_map swaps libraries pretrained frechet general overheads muon promise gradients general_promise accelerator shampoo mechanisms threads paper; do \
		$(BIN)/python -m benchmarks.$$name || exit 1; \
	done
	$(MAKE) bench-peers

# torch has had a root and a polar decomposition of its own since 2.14.
bench-peers:
	$(MAKE) TORCH=2.14.1 VENV=build/torch-2.14.1 build/torch-2.14.1/.ready-2.14.1
	build/torch-2.14.1/bin/python -m benchmarks.torch_peers

# Needs GCC on Linux. Python itself is not instrumented, so the runtimes are loaded ahead of it.
test-sanitized: $(READY)
	rm -rf build/sanitized
	MATRL_FN_REQUIRE_NATIVE=1 CXX=g++ $(BIN)/python -m pip install --quiet --no-deps --target \
		build/sanitized -C cmake.define.MATRL_SANITIZE=ON -C install.strip=false .
	LD_PRELOAD="$$(g++ -print-file-name=libasan.so) $$(g++ -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0 OMP_WAIT_POLICY=PASSIVE $(BIN)/python -m tests.native.other_build build/sanitized

# Runs the AVX-512 kernels' code, with its 64-byte vectors, on any processor that has AVX2.
test-wide: $(READY)
	rm -rf build/wide
	MATRL_FN_REQUIRE_NATIVE=1 $(BIN)/python -m pip install --quiet --no-deps --target build/wide \
		-C cmake.define.MATRL_WIDE=ON .
	$(BIN)/python -m tests.native.other_build build/wide tests/fn/methods

# Needs Debian's cmake, g++-aarch64-linux-gnu and qemu-user, or their like.
test-aarch64:
	cmake -S . -B build/aarch64 -DCMAKE_BUILD_TYPE=Release -DMATRL_STRICT=ON \
		-DCMAKE_SYSTEM_NAME=Linux -DCMAKE_SYSTEM_PROCESSOR=aarch64 \
		-DCMAKE_CXX_COMPILER=aarch64-linux-gnu-g++
	cmake --build build/aarch64 --parallel
	qemu-aarch64 -L /usr/aarch64-linux-gnu build/aarch64/selftest

# Each release gets an environment of its own, of several GB, since those are CUDA builds.
test-versions:
	for release in $(RELEASES); do \
		$(MAKE) TORCH=$$release VENV=build/torch-$$release test-suite || exit 1; \
	done

test-suite: $(READY)
	$(BIN)/python -m pytest

# Packs what test-gpu needs beside torch, NumPy, SciPy and pytest. It needs a network.
pack-gpu: $(READY)
	$(BIN)/python -m pip install --quiet transformers
	$(BIN)/python -m pip install --quiet --upgrade --no-compile --target build/gpu-pack/packages \
		filelock platformdirs rich safetensors
	$(BIN)/python -m benchmarks.gpu_pack

# Installs and compiles nothing. `make test-gpu PYTHON=path/to/python` picks the interpreter.
test-gpu:
	$(PYTHON) -m benchmarks.gpu_report

# Compiles the kernels five times. The git URL installs the last commit, not the working tree. The
# stable-ABI wheel needs Python 3.12 or later on the path.
test-installs: $(READY)
	$(BIN)/python -m pytest tests/test_packaging.py -m compiles -rP

# The tests' own build comes first, so that one compilation serves every target.
$(READY): $(BUILD_INPUTS)
	$(MAKE) --no-print-directory $(STRICT) || $(INSTALL)
	touch $@

# The kernels must compile, and with no warning.
$(STRICT): $(BUILD_INPUTS)
	$(PYTHON) -m venv $(VENV)
	rm -f $(VENV)/.ready-*
	MATRL_FN_REQUIRE_NATIVE=1 $(INSTALL) -C cmake.define.MATRL_STRICT=ON
	touch $@ $(READY)
