/* The inside of the etcd client: its connections, each used by one thread at a time. */
#pragma once

#include <jansson.h>
#include <pthread.h>
#include <stdatomic.h>

#include "base/list.h"
#include "cluster/etcd/etcd.h"
#include "cluster/settings.h"
#include "cluster/transfer.h"

#define ETCD_MAX_ANSWER_BYTES (64 * MIB)

struct etcd {
	struct etcd_options options;
	char prefix[sizeof("/ringside//") + CLUSTER_NAME_MAX_BYTES];
	struct curl_slist *headers;
	atomic_size_t preferred; /* endpoint */
	atomic_bool cancelled;
	int cancel_fd; /* readable once cancelled */
	pthread_mutex_t lock;
	struct list idle_links;
};

struct etcd_link {
	struct list link;
	struct etcd *etcd;
	size_t endpoint;
	struct transfer transfer;
};

/* gRPC's numbers. Any other failure is the endpoint's, and another may do better. */
enum etcd_status {
	ETCD_OK = 0,
	ETCD_UNKNOWN = 2,
	ETCD_INVALID = 3,
	ETCD_NOT_FOUND = 5,
	ETCD_EXHAUSTED = 8,
	ETCD_PRECONDITION = 9,
	ETCD_OUT_OF_RANGE = 11,
	ETCD_UNAVAILABLE = 14,
};

/* NULL if memory is short. */
struct etcd_link *etcd_link_create(struct etcd *etcd);

/* NULL is ignored. */
void etcd_link_destroy(struct etcd_link *link);

/* Starts a POST, in place of any that runs. A `timeout_ms` of 0 limits only connecting. */
void etcd_link_begin(struct etcd_link *link, size_t endpoint, const char *path, const json_t *body,
		     int64_t timeout_ms);

/* Makes progress. Returns early on new bytes, the transfer's end or cancellation. */
void etcd_link_wait(struct etcd_link *link, int64_t timeout_ms);

/* Judges one message, or with NULL, a transfer that ended without one. */
enum etcd_status etcd_link_judge(const struct etcd_link *link, const json_t *message,
				 struct error *error);

/* One whole call to one endpoint. */
enum etcd_status etcd_link_call(struct etcd_link *link, size_t endpoint, const char *path,
				const json_t *body, struct etcd_result *result,
				struct error *error);

/* Has later calls start elsewhere, unless they do already. Returns the next endpoint. */
size_t etcd_pass_over(struct etcd *etcd, size_t endpoint);
