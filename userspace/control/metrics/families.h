/* Tables of metrics that are read from zones, origins, disks or the node, not base/metrics.h. */
#pragma once

#include "control/call.h"
#include "control/metrics/exposition.h"

struct metric_family {
	const char *name, *type, *help;

	/* `figure` lies `offset` bytes into the figures of one subject. */
	void (*write)(struct exposition *out, const void *figure);
	size_t offset;
};

/* One row, with its comma. */
#define METRIC_FAMILY(figures, member, name, type, write, help) \
	{ name, #type, help, write, offsetof(figures, member) },

struct metric_table {
	const struct metric_family *families; /* ended by a zeroed row */
	bool is_by_zone; /* so callers who are limited to zones get it too */

	/* Labels subject `index`, and passes its figures on. False if there is no further one. */
	bool (*write_subject)(const struct control_call *call, size_t index,
			      const struct metric_family *family, struct exposition *out);
};

/* Writes the family's samples for one subject, and clears the labels. */
void metric_family_write(const struct metric_family *family, const void *figures,
			 struct exposition *out);

/* For a family's `write`: of a uint64_t, an unsigned, a bool, a double and a uint64_t again. */
void metric_write_count(struct exposition *out, const void *figure);
void metric_write_unsigned(struct exposition *out, const void *figure);
void metric_write_flag(struct exposition *out, const void *figure);
void metric_write_real(struct exposition *out, const void *figure);
void metric_write_microseconds(struct exposition *out, const void *figure);

/* `value` needs no escaping. */
void metric_write_labelled(struct exposition *out, const char *name, const char *value,
			   uint64_t count);
