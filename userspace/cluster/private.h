/* The inside of a cluster, for cluster.c and registration.c. */
#pragma once

#include "base/buffer.h"
#include "cluster/cluster.h"
#include "cluster/etcd/follower.h"
#include "cluster/traits.h"

enum cluster_file {
	CLUSTER_FILE_CA,
	CLUSTER_FILE_CHAIN,
	CLUSTER_FILE_KEY,
	CLUSTER_FILE_ETCD_CA,
	CLUSTER_FILE_ETCD_CHAIN,
	CLUSTER_FILE_ETCD_KEY,
	CLUSTER_FILE_COUNT,
};

struct cluster {
	const struct config_cluster *settings;
	struct buffer files[CLUSTER_FILE_COUNT];
	struct cluster_credentials credentials;
	struct etcd_options etcd_options;

	struct follower members;
	_Atomic uint64_t generation; /* of `view` */
	pthread_mutex_t subscribers_lock; /* also held while the view is replaced */
	struct list subscribers;

	struct etcd *etcd; /* for the registration */
	char key[sizeof(CLUSTER_MEMBERS_PREFIX) + CLUSTER_NAME_MAX_BYTES];
	int64_t instance;
	_Atomic int64_t claimed_lease; /* set before etcd can list it */
	atomic_bool has_taken_over;
	_Atomic enum cluster_fitness fitness;
	pthread_t keeper;
	bool keeper_started;
	bool has_registered; /* ever; for the keeper alone */
	/*
	 * Likewise. The lease is the former process's, and has another length than is configured
	 * now. That process relies on it, so it is replaced only once the upgrade has succeeded.
	 */
	bool lease_is_borrowed;
	pthread_mutex_t write_lock; /* keeps the writes of the record in order */

	pthread_mutex_t lock; /* over the rest; taken last, and never held for long */
	pthread_cond_t changed;
	struct cluster_view *view;
	struct member own;
	bool own_is_unpublished;
	struct cluster_lease lease;
	struct error problem; /* empty if the last attempt worked */
	bool name_is_taken, leaving;
	bool is_running; /* before that, cluster_start() reports a name that is taken */
};

/* The thread, given the cluster, that registers this node and renews its lease until `leaving`. */
void *registration_keep(void *argument);

/* A borrowed lease counts no longer than the one that replaces it will. */
int64_t registration_limit_hold(const struct cluster *cluster, int64_t asked_ms, int64_t until_ms);

/* After that thread has ended. */
void registration_give_up(struct cluster *cluster);

/* Reads all records, and gives the number of `members` that were filled; or -1. */
int cluster_read_members(struct etcd *etcd, struct member members[CLUSTER_MAX_MEMBERS],
			 struct etcd_result *result, struct error *error);
