/* The metrics of each disk. */
#include "store/part/part.h"

static void write_disk_latency(struct exposition *out, const void *figure)
{
	const struct store_latency *latency = figure;

	exposition_histogram(
		out, &(struct exposition_histogram){ latency->buckets, STORE_LATENCY_BUCKETS - 1,
						     store_latency_bound_us, latency->sum_us });
}

static void write_disk_up(struct exposition *out, const void *figure)
{
	const struct store_disk_status *status = figure;

	metric_write_labelled(out, "tier", store_tier_name(status->tier),
			      status->state == STORE_DISK_ACTIVE);
}

static void write_rings(struct exposition *out, const void *figure)
{
	const struct store_disk_status *status = figure;

	for (unsigned i = 0; i < ARRAY_LENGTH(status->ring_segments); i++)
		metric_write_labelled(out, "ring", store_ring_name(i),
				      status->ring_segments[i] * status->segment_bytes);
}

struct disk_figures {
	struct store_disk_status status;
};

#define FAMILY(...) METRIC_FAMILY(struct disk_figures, __VA_ARGS__)
#define DISK(member, name, ...) FAMILY(status.member, "ringside_" name, __VA_ARGS__)
#define DISK_COUNTER(member, help) \
	DISK(member, "disk_" #member "_total", counter, metric_write_count, help)

/* clang-format off */
static const struct metric_family families[] = {
	FAMILY(status, "ringside_disk_up", gauge, write_disk_up,
	       "1 while the disk is in use; 0 if it has failed or is not open.")
	DISK(size_bytes, "disk_size_bytes", gauge, metric_write_count, "The size of the store.")
	FAMILY(status, "ringside_disk_ring_bytes", gauge, write_rings,
	       "Space in the probation ring, in the main ring, and free.")
	DISK(queued_bytes, "disk_queued_bytes", gauge, metric_write_count, "Bytes waiting to be written.")
	DISK(unsynced_records, "disk_unsynced_records", gauge, metric_write_count,
	     "Records that a power cut would lose.")
	DISK(records, "disk_records", gauge, metric_write_count, "Records in the index.")
	DISK(laps, "disk_laps", gauge, metric_write_real,
	     "Times the disk has been written over since it was formatted.")
	STORE_DISK_COUNTERS(DISK_COUNTER)
	DISK(read_latency, "disk_read_latency_seconds", histogram, write_disk_latency,
	     "The time that reads take.")
	DISK(write_latency, "disk_write_latency_seconds", histogram, write_disk_latency,
	     "The time that writes take.")
	DISK(index_capacity, "index_capacity_records", gauge, metric_write_count,
	     "The records that the disk's index was sized for.")
	DISK(index_bytes, "index_bytes", gauge, metric_write_count, "Memory for the disk's index.")
	{ 0 },
};
/* clang-format on */

static bool write_subject(const struct control_call *call, size_t index,
			  const struct metric_family *family, struct exposition *out)
{
	struct disk_figures disk;

	if (!store_disk_status(control_facts(call)->store, index, &disk.status))
		return false;
	exposition_add_label(out, "disk", slice_from_string(disk.status.path));
	metric_family_write(family, &disk, out);
	return index + 1 < store_disk_count(control_facts(call)->store);
}

const struct metric_table store_metrics = { families, false, write_subject };
