#include "control/families.h"

#include <dirent.h>
#include <stdio.h>
#include <sys/resource.h>

#include "anycast/anycast.h"
#include "version.h"

static void write_count(struct exposition *out, const void *figure)
{
	exposition_sample(out, "", (double)*(const uint64_t *)figure);
}

static void write_unsigned(struct exposition *out, const void *figure)
{
	exposition_sample(out, "", *(const unsigned *)figure);
}

static void write_flag(struct exposition *out, const void *figure)
{
	exposition_sample(out, "", *(const bool *)figure);
}

static void write_real(struct exposition *out, const void *figure)
{
	exposition_sample(out, "", *(const double *)figure);
}

static void write_microseconds(struct exposition *out, const void *figure)
{
	exposition_sample(out, "", (double)*(const uint64_t *)figure / 1e6);
}

static void write_labelled(struct exposition *out, const char *name, const char *value,
			   uint64_t count)
{
	char label[64];

	snprintf(label, sizeof(label), "%s=\"%s\"", name, value);
	exposition_sample(out, label, (double)count);
}

static void write_outcomes(struct exposition *out, const void *figure)
{
	const uint64_t *counts = figure;

	for (unsigned i = 0; i < TRAFFIC_OUTCOME_COUNT; i++)
		write_labelled(out, "outcome", traffic_outcome_name(i), counts[i]);
}

static void write_statuses(struct exposition *out, const void *figure)
{
	const uint64_t *counts = figure;

	for (unsigned i = 0; i < TRAFFIC_STATUS_CLASSES; i++)
		write_labelled(out, "class", (char[]){ (char)('1' + i), 'x', 'x', 0 }, counts[i]);
}

static void write_hit_ratio(struct exposition *out, const void *figure)
{
	uint64_t lookups = control_count_lookups(figure);

	if (lookups)
		exposition_sample(out, "", (double)control_count_hits(figure) / (double)lookups);
}

static uint64_t zone_bound_us(size_t bucket)
{
	return traffic_latency_bounds_us[bucket];
}

static void write_zone_latency(struct exposition *out, const void *figure)
{
	const struct traffic_totals *totals = figure;

	exposition_histogram(out, &(struct exposition_histogram){
					  totals->latency_buckets, TRAFFIC_LATENCY_BOUNDS,
					  zone_bound_us, totals->latency_sum_us });
}

static void write_origin_latency(struct exposition *out, const void *figure)
{
	const struct origin_stats *stats = figure;

	exposition_histogram(out, &(struct exposition_histogram){
					  stats->latency_buckets, ORIGIN_LATENCY_BUCKETS - 1,
					  origin_latency_bound_us, stats->latency_sum_us });
}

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

	write_labelled(out, "tier", store_tier_name(status->tier),
		       status->state == STORE_DISK_ACTIVE);
}

static void write_rings(struct exposition *out, const void *figure)
{
	const struct store_disk_status *status = figure;

	for (unsigned i = 0; i < ARRAY_LENGTH(status->ring_segments); i++)
		write_labelled(out, "ring", store_ring_name(i),
			       status->ring_segments[i] * status->segment_bytes);
}

static struct node *node_at(const void *figure)
{
	return *(struct node *const *)figure;
}

static void write_version(struct exposition *out, const void *figure)
{
	(void)figure;
	exposition_add_label(out, "version", SLICE(RINGSIDE_VERSION));
	exposition_sample(out, "", 1);
}

static void write_ready(struct exposition *out, const void *figure)
{
	exposition_sample(out, "", !anycast_is_draining(node_at(figure)));
}

static void write_running(struct exposition *out, const void *figure)
{
	exposition_sample(out, "", (double)node_running_requests(node_at(figure)));
}

static void write_workers(struct exposition *out, const void *figure)
{
	exposition_sample(out, "", node_facts(node_at(figure))->worker_count);
}

static void write_purge_sequence(struct exposition *out, const void *figure)
{
	exposition_sample(out, "", (double)purge_log_sequence(node_facts(node_at(figure))->purges));
}

static void write_start_time(struct exposition *out, const void *figure)
{
	exposition_sample(out, "", (double)node_facts(node_at(figure))->started_wall_ms / 1e3);
}

static void write_open_descriptors(struct exposition *out, const void *figure)
{
	DIR *directory = opendir("/proc/self/fd");
	long count = -3; /* for ".", ".." and the directory itself */

	(void)figure;
	if (!directory)
		return;
	while (readdir(directory))
		count++;
	closedir(directory);
	exposition_sample(out, "", (double)count);
}

static void write_descriptor_limit(struct exposition *out, const void *figure)
{
	struct rlimit limit;

	(void)figure;
	if (getrlimit(RLIMIT_NOFILE, &limit) == 0)
		exposition_sample(out, "", (double)limit.rlim_cur);
}

#define FAMILY(scope, member, name, type, write, help) \
	{ name, #type, help, METRIC_PER_##scope, write, offsetof(union metric_subject, member) },
#define ZONE(member, name, ...) FAMILY(ZONE, zone.member, "ringside_" name, __VA_ARGS__)
#define ORIGIN(member, name, ...) \
	FAMILY(ORIGIN, origin.member, "ringside_origin_" name, __VA_ARGS__)
#define DISK(member, name, ...) FAMILY(DISK, disk.status.member, "ringside_" name, __VA_ARGS__)
#define NODE(member, ...) FAMILY(NODE, node.member, __VA_ARGS__)

#define ORIGIN_COUNTER(member, name, help) ORIGIN(member, name, counter, write_count, help)
#define DISK_COUNTER(member, help) \
	DISK(member, "disk_" #member "_total", counter, write_count, help)

/* clang-format off */
const struct metric_family metric_families[] = {
	ZONE(requests, "requests_total", counter, write_outcomes,
	     "Finished client requests, by what the cache did.")
	ZONE(body_bytes, "response_bytes_total", counter, write_outcomes,
	     "Body bytes sent to clients, counted as each response ends.")
	ZONE(statuses, "responses_total", counter, write_statuses,
	     "Responses by class of status.")
	ZONE(incomplete, "incomplete_responses_total", counter, write_count,
	     "Responses that the client left, or whose body failed.")
	ZONE(requests, "hit_ratio", gauge, write_hit_ratio,
	     "The share of requests that the cache supplied, since the start.")
	ZONE(body_bytes, "byte_hit_ratio", gauge, write_hit_ratio,
	     "The share of body bytes that the cache supplied, since the start.")
	FAMILY(ZONE, zone, "ringside_response_latency_seconds", histogram, write_zone_latency,
	       "From a request's head to its response's head.")

	ORIGIN(up, "up", gauge, write_flag, "0 while the origin's breaker is open.")
	ORIGIN(connections, "connections", gauge, write_unsigned,
	       "Connections in use, idle or being established.")
	ORIGIN(queued, "queued_fetches", gauge, write_unsigned, "Fetches waiting for a connection.")
	ORIGIN_COUNTERS(ORIGIN_COUNTER)
	FAMILY(ORIGIN, origin, "ringside_origin_latency_seconds", histogram, write_origin_latency,
	       "From the start of an attempt to its response's head.")

	FAMILY(DISK, disk.status, "ringside_disk_up", gauge, write_disk_up,
	       "1 while the disk is in use; 0 if it has failed or could not be opened.")
	DISK(size_bytes, "disk_size_bytes", gauge, write_count, "The size of the store.")
	FAMILY(DISK, disk.status, "ringside_disk_ring_bytes", gauge, write_rings,
	       "Space in the probation ring, in the main ring, and free.")
	DISK(queued_bytes, "disk_queued_bytes", gauge, write_count, "Bytes waiting to be written.")
	DISK(unsynced_records, "disk_unsynced_records", gauge, write_count,
	     "Records that a power cut would lose.")
	DISK(records, "disk_records", gauge, write_count, "Records in the index.")
	DISK(laps, "disk_laps", gauge, write_real,
	     "Times the disk has been written over since it was formatted.")
	STORE_DISK_COUNTERS(DISK_COUNTER)
	DISK(read_latency, "disk_read_latency_seconds", histogram, write_disk_latency,
	     "The time that reads take.")
	DISK(write_latency, "disk_write_latency_seconds", histogram, write_disk_latency,
	     "The time that writes take.")
	DISK(index_capacity, "index_capacity_records", gauge, write_count,
	     "The records that the disk's index was sized for.")
	DISK(index_bytes, "index_bytes", gauge, write_count, "Memory for the disk's index.")

	NODE(node, "ringside_build_info", gauge, write_version, "Always 1; labelled by version.")
	NODE(node, "ringside_ready", gauge, write_ready, "0 while the node drains or stops.")
	NODE(node, "ringside_workers", gauge, write_workers, "Worker threads.")
	NODE(node, "ringside_running_requests", gauge, write_running,
	     "Client requests that have started and not finished.")
	NODE(generation, "ringside_configuration_generation", gauge, write_count,
	     "1 at the start, and one more for each reload.")
	NODE(node, "ringside_purge_sequence", gauge, write_purge_sequence,
	     "The number of the latest purge.")
	NODE(process.anonymous_bytes, "ringside_anonymous_memory_bytes", gauge, write_count,
	     "Resident memory that no file backs.")
	NODE(process.resident_bytes, "process_resident_memory_bytes", gauge, write_count,
	     "Resident memory, mapped files included.")
	NODE(process.cpu_us, "process_cpu_seconds_total", counter, write_microseconds,
	     "User and system time of all threads.")
	NODE(node, "process_start_time_seconds", gauge, write_start_time,
	     "The start, since the Unix epoch.")
	NODE(node, "process_open_fds", gauge, write_open_descriptors, "Open descriptors.")
	NODE(node, "process_max_fds", gauge, write_descriptor_limit, "The limit on descriptors.")
	{ 0 },
};
/* clang-format on */
