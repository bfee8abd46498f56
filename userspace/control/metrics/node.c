/* The metrics of the node and its process. */
#include <dirent.h>
#include <sys/resource.h>

#include "control/figures.h"
#include "control/part.h"
#include "version.h"

struct figures {
	struct node *node;
	uint64_t generation;
	struct control_process process;
};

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
	exposition_sample(out, "", !node_is_draining(node_at(figure)));
}

static void write_running(struct exposition *out, const void *figure)
{
	exposition_sample(out, "", (double)node_running_requests(node_at(figure)));
}

static void write_workers(struct exposition *out, const void *figure)
{
	exposition_sample(out, "", node_facts(node_at(figure))->worker_count);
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

#define NODE(...) METRIC_FAMILY(struct figures, __VA_ARGS__)

/* clang-format off */
static const struct metric_family families[] = {
	NODE(node, "ringside_build_info", gauge, write_version, "Always 1; labelled by version.")
	NODE(node, "ringside_ready", gauge, write_ready, "0 while the node drains or stops.")
	NODE(node, "ringside_workers", gauge, write_workers, "Worker threads.")
	NODE(node, "ringside_running_requests", gauge, write_running,
	     "Client requests that have started and not finished.")
	NODE(generation, "ringside_configuration_generation", gauge, metric_write_count,
	     "1 at the start, and one more for each reload.")
	NODE(process.anonymous_bytes, "ringside_anonymous_memory_bytes", gauge, metric_write_count,
	     "Resident memory that no file backs.")
	NODE(process.resident_bytes, "process_resident_memory_bytes", gauge, metric_write_count,
	     "Resident memory, mapped files included.")
	NODE(process.cpu_us, "process_cpu_seconds_total", counter, metric_write_microseconds,
	     "User and system time of all threads.")
	NODE(node, "process_start_time_seconds", gauge, write_start_time,
	     "The start, since the Unix epoch.")
	NODE(node, "process_open_fds", gauge, write_open_descriptors, "Open descriptors.")
	NODE(node, "process_max_fds", gauge, write_descriptor_limit, "The limit on descriptors.")
	{ 0 },
};
/* clang-format on */

static bool write_subject(const struct control_call *call, size_t index,
			  const struct metric_family *family, struct exposition *out)
{
	struct figures figures = { call->service->node, call->zone_set->generation, { 0 } };

	(void)index;
	control_read_process(&figures.process);
	metric_family_write(family, &figures, out);
	return false;
}

const struct metric_table control_node_metrics = { families, false, write_subject };
