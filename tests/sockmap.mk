# The guest runs the sockmap programs' fixtures on its own kernel.
test-vm: build/release/tests/unit/kernel/test_sockmap
