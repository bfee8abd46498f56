# The WordPress recipe is tested against Debian's WordPress, among the lengthy scenarios.
test-root test-e2e: setup-wordpress
