# make test-cluster   scenarios of several nodes and etcd in namespaces; needs root
# make run-cluster    three nodes and etcd on loopback

CLUSTER_VARIANT := $(or $(VARIANT),asan)

.PHONY: test-cluster
test-cluster: $(call binary,$(CLUSTER_VARIANT)) setup-cluster
	RINGSIDE=$< $(RUN_$(CLUSTER_VARIANT)) $(PYTEST) tests/e2e/cluster -n $(E2E_JOBS) $(ARGS)
