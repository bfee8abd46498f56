/*
 * Process-wide counters and gauges. A module declares each beside the code that moves it:
 *
 *	METRIC_COUNTER(sent_file, "ringside_sent_bytes_total", "path=\"sendfile\"", "Bytes sent.");
 *	metric_add(&sent_file, count);
 *
 * Metrics that share a name share their help text. Any thread may add or read. Figures per zone,
 * origin or disk live with those objects instead.
 */
#pragma once

#include <stdatomic.h>

#include "base/macros.h"

/* Threads add to different cache lines; a reader sums them. */
#define METRICS_SHARDS 16

enum metric_type {
	METRIC_TYPE_COUNTER,
	METRIC_TYPE_GAUGE,
};

struct metric {
	const char *name;
	const char *labels; /* as between Prometheus's braces, or "" */
	const char *help;
	enum metric_type type;
	unsigned slot;
	struct metric *next;
};

#define METRIC_DEFINE(variable, ...)                                       \
	static struct metric variable;                                     \
	__attribute__((constructor)) static void variable##_register(void) \
	{                                                                  \
		metric_register(&(variable));                              \
	}                                                                  \
	static struct metric variable = { __VA_ARGS__, 0, NULL }
#define METRIC_COUNTER(variable, name, labels, help) \
	METRIC_DEFINE(variable, name, labels, help, METRIC_TYPE_COUNTER)
#define METRIC_GAUGE(variable, name, labels, help) \
	METRIC_DEFINE(variable, name, labels, help, METRIC_TYPE_GAUGE)

/* Before any thread starts. */
void metric_register(struct metric *metric);

void metric_add(const struct metric *metric, int64_t amount);
int64_t metric_read(const struct metric *metric);

/* All metrics, linked by `next` and sorted by name. */
const struct metric *metrics_first(void);

/* The calling thread's shard, below METRICS_SHARDS. */
unsigned metrics_shard(void);
