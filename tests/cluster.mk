# make test-cluster   scenarios of several nodes and etcd in namespaces; needs root
# make run-cluster    three nodes and etcd on loopback

CLUSTER_VARIANT := $(or $(VARIANT),asan)
CLUSTER_BUILD := build/$(CLUSTER_VARIANT)
ETCD_CLIENT := $(CLUSTER_BUILD)/tests/e2e/cluster/etcd/etcd_client

$(ETCD_CLIENT): %: %.o $(CLUSTER_BUILD)/libsupport.a $(CLUSTER_BUILD)/libringside.a
	$(call step,LINK) $(call link,$(CLUSTER_VARIANT)) -fno-lto -lcmocka

SUITES += test-cluster

.PHONY: test-cluster run-cluster
test-cluster: $(call binary,$(CLUSTER_VARIANT)) $(ETCD_CLIENT) setup-cluster
	ETCD_CLIENT=$(ETCD_CLIENT) $(call scenarios,$(CLUSTER_VARIANT),cluster)

run-cluster: build/ringside setup-run setup-etcd
	@exec $(PYTHON) tests/demo_cluster.py
