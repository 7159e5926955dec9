# Each target first installs what it lacks. ARGS goes to the command: make run ARGS='--flows 16'

CARGO   := scripts/cargo.sh
AS_ROOT := $(CURDIR)/scripts/as-root.sh
TARGET  := $(or $(CARGO_TARGET_DIR),target)
FAIRWAY := $(TARGET)/release/fairway
NODE    := $(CURDIR)/target/node/node_modules
# `make run` compares these, unless ARGS picks its own runs.
COMPARE := $(if $(filter --discipline% --case%,$(ARGS)),,--discipline droptail,may,fq-codel,fair)
ISP     := configs/scenarios/lab/isp.toml
# `make cake` runs these, unless ARGS picks its own cases.
CAKE    := $(if $(filter --case%,$(ARGS)),,$(addprefix --case ,short long eight mix crowd far))
# Seconds of `make soak` and `make fuzz`.
DURATION := 600
# Where `make test-fresh` and `make test-vfio` keep their Debian 13.
DEBIAN13 := $(TARGET)/debian13

# Two targets at once would fight over apt's lock, and spoil each other's measurements.
.NOTPARALLEL:
.PHONY: help build deb run isp cake dashboard contests test test-fresh test-routes test-circuits test-fail-open test-vfio test-service soak fuzz papers ns2 bench microbench lint released

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  make %-14s %s\n", $$1, $$2 }' Makefile

build: ## Build target/release/fairway
	@scripts/setup.sh build
	$(CARGO) build --release --bin fairway

deb: build ## Build a Debian package in target/, in place of the last
	@scripts/setup.sh deb
	@rm -f $(TARGET)/fairway_*.deb
	@scripts/deb.sh $(FAIRWAY) $(TARGET)

run: build ## Watch real TCP flows share a bottleneck through the router
	@scripts/setup.sh lab
	@"$(AS_ROOT)" $(FAIRWAY) lab $(COMPARE) --report $(TARGET)/lab.html $(ARGS)

isp: build ## Watch a small ISP's plans and sites with real TCP, beside Linux's HTB
	@scripts/setup.sh lab
	@"$(AS_ROOT)" $(FAIRWAY) lab $(ISP) --htb 20ms $(ARGS)

cake: build ## Compare real TCP in one plan with HTB and CAKE, which run in a QEMU guest
	@scripts/setup.sh lab cake
	@scripts/guest.sh $(TARGET)/guest
	@"$(AS_ROOT)" $(FAIRWAY) lab configs/scenarios/lab/cake.toml --cake $(TARGET)/guest $(CAKE) $(ARGS)

dashboard: build ## Run that ISP for an hour, and print the address of its dashboard
	@scripts/setup.sh lab
	@"$(AS_ROOT)" $(FAIRWAY) lab $(ISP) --dashboard 9782 --set duration=3600s $(ARGS)

contests: build ## Run the real-TCP contests, and print each figure against its bound
	@scripts/setup.sh lab
	@"$(AS_ROOT)" $(FAIRWAY) contests $(ARGS)

test: ## Run every test
	@scripts/setup.sh build lab routing deb test ns2 bench
	python3 -B -m unittest discover --start-directory perf/trex
	$(CARGO) test --workspace --no-fail-fast --config 'target."cfg(unix)".runner = ["$(AS_ROOT)"]' $(ARGS)

test-fresh: ## Do `make run` and `make test` as an ordinary user in a bare Debian 13
	@scripts/setup.sh debootstrap
	@scripts/test-fresh.sh $(DEBIAN13)

test-routes: ## Load 1,000,000 IPv4 and 200,000 IPv6 routes under traffic, and time route changes
	@scripts/setup.sh build lab
	$(CARGO) test --test router --config 'target."cfg(unix)".runner = ["$(AS_ROOT)"]' -- --ignored --nocapture full_table

test-circuits: build ## Start and reload 100,000 and 1,000,000 circuits under traffic, and time the dashboard's pages
	@scripts/setup.sh build lab
	$(CARGO) test --test router --config 'target."cfg(unix)".runner = ["$(AS_ROOT)", "env", "FAIRWAY_BINARY=$(abspath $(FAIRWAY))"]' -- --include-ignored --nocapture --test-threads 1 subscribers::scale

test-fail-open: build ## Kill, hang and restart a bridge that fails open, under traffic, and measure each gap
	@scripts/setup.sh build lab test
	$(CARGO) test --test router --config 'target."cfg(unix)".runner = ["$(AS_ROOT)", "env", "FAIRWAY_BINARY=$(abspath $(FAIRWAY))"]' -- --include-ignored --skip a_capture --nocapture --test-threads 1 fail_open::

test-vfio: ## Pass traffic through emulated NICs on vfio-pci, in QEMU guests
	@scripts/setup.sh build lab vfio debootstrap
	@scripts/vfio-guest.sh target/vfio $(DEBIAN13)
	$(CARGO) test --test router --config 'target."cfg(unix)".runner = ["$(AS_ROOT)"]' -- --ignored --nocapture --test-threads 1 vfio

test-service: $(if $(BINARY),,build) ## Follow the operator's guide in QEMU guests with systemd; BINARY names another fairway
	@scripts/setup.sh build lab deb service debootstrap
	@scripts/service-guest.sh $(or $(BINARY),$(FAIRWAY)) target/service
	$(CARGO) test --test router --config 'target."cfg(unix)".runner = ["$(AS_ROOT)"]' -- --ignored --nocapture --test-threads 1 service::

soak: $(if $(BINARY),,build) ## Overload, reloads and churn of routes and circuits for DURATION seconds; BINARY names another fairway
	@scripts/setup.sh build lab
	$(CARGO) test --test router --config 'target."cfg(unix)".runner = ["$(AS_ROOT)", "env", "SOAK_SECONDS=$(DURATION)", "SOAK_BINARY=$(abspath $(or $(BINARY),$(FAIRWAY)))"]' -- --ignored --nocapture soak

fuzz: ## Fuzz the frame parsers, the file readers, the control socket and the circuits' shaper for DURATION seconds
	@scripts/setup.sh build lab
	@scripts/fuzz.sh $(DURATION) $(SEED)

papers: build ## Simulate the papers' experiments, and print paper against measured
	@$(FAIRWAY) papers $(ARGS)

ns2: build ## Check the simulator against ns-2
	@scripts/setup.sh ns2
	@$(FAIRWAY) ns2 $(ARGS)

bench: build ## Compare forwarding speed with l3fwd and dpdk-testpmd
	@scripts/setup.sh bench
	@"$(AS_ROOT)" $(FAIRWAY) bench $(ARGS)

microbench: ## Time each step of the packet path, each discipline and the circuits' shaper, alone
	@scripts/setup.sh build
	$(CARGO) bench -p aqm -p dataplane --bench packet_path --bench disciplines --bench circuits -- $(ARGS)

lint: ## Check formatting, clippy, and the shell, Python and JavaScript
	@scripts/setup.sh build lint
	$(CARGO) fmt --all --check
	$(CARGO) clippy --workspace --all-targets -- -D warnings
	shellcheck .ci/run scripts/*.sh packaging/debian/* tests/router/vfio/init tests/router/service/prepare
	target/venv/bin/ruff format --check
	target/venv/bin/ruff check
	target/venv/bin/mypy
	cd control/src/dashboard && NODE_PATH="$(NODE)" "$(NODE)/.bin/eslint" && "$(NODE)/.bin/tsc"

released: ## Check that each release's programs still compile, and that its files still open
	@scripts/setup.sh build released
	@scripts/released.sh $(TARGET)
