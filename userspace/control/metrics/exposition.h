/* Prometheus's text format. */
#pragma once

#include "base/buffer.h"

/* A zeroed one is ready for use. */
struct exposition {
	struct buffer text;
	const char *name; /* of the family being written */
	struct buffer labels; /* that the following samples share */
};

void exposition_release(struct exposition *exposition);

/* Starts a family, with no shared labels. */
void exposition_family(struct exposition *exposition, const char *name, const char *type,
		       const char *help);

void exposition_clear_labels(struct exposition *exposition);
void exposition_add_label(struct exposition *exposition, const char *name, struct slice value);

/* `labels` is as between braces, or "", and follows the shared ones. */
void exposition_sample(struct exposition *exposition, const char *labels, double value);

struct exposition_histogram {
	const uint64_t *buckets; /* not cumulative; one more than there are bounds */
	size_t bound_count;
	uint64_t (*bound_us)(size_t bucket);
	uint64_t sum_us;
};

/* In seconds. */
void exposition_histogram(struct exposition *exposition, const struct exposition_histogram *values);
