# What `make bench` needs besides the benchmarks themselves.

PACED_CLIENT := build/release/tests/bench/rig/paced_client

$(PACED_CLIENT): %: %.o build/release/libringside.a
	$(call step,LINK) $(call link,release) -fno-lto

bench: $(PACED_CLIENT) setup-vm
