/* A thread that has its owner read a prefix of etcd again whenever that may have changed. */
#pragma once

#include <pthread.h>

#include "cluster/etcd/etcd.h"

struct follower {
	struct etcd *etcd; /* which stopping cancels */
	struct slice prefix;

	/* Reads the prefix into `result`, and acts on it. If false, it is called again soon. */
	bool (*read)(struct follower *follower, struct etcd_result *result);

	pthread_t thread;
	bool started;
};

bool follower_start(struct follower *follower, const char *name, struct error *error);

/* Harmless on one that does not run. */
void follower_stop(struct follower *follower);
