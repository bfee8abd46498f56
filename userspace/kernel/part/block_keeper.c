/*
 * After its first line the file has one for each change: the network, a space, and the digit of who
 * blocks it now. It is written anew once most lines are outdated.
 */
#include "kernel/part/block_keeper.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <pthread.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/buffer.h"
#include "base/log.h"
#include "cluster/file.h"

#define FILE_NAME "blocked"
#define FIRST_LINE "ringside block list 1\n"
#define SPARE_LINES 100

struct block_keeper {
	const struct kernel_xdp *xdp;
	char path[PATH_MAX]; /* empty without a file */

	pthread_mutex_t lock; /* over the rest and the maps */
	json_t *blockers; /* by network; a map's look-up would also find a wider one */
	struct buffer unsaved_lines;
	size_t line_count;
	bool file_is_current; /* but for those lines */
	bool is_retired;
};

static unsigned blockers_of(const struct block_keeper *keeper, const char *name)
{
	return (unsigned)json_integer_value(json_object_get(keeper->blockers, name));
}

static int set_blockers(struct block_keeper *keeper, const struct kernel_network *network,
			unsigned blockers)
{
	char name[KERNEL_NETWORK_TEXT_BYTES];
	bool is_known = blockers_of(keeper, kernel_network_format(network, name));
	int result = blockers ? kernel_block(keeper->xdp, network, blockers)
			      : kernel_unblock(keeper->xdp, network);

	if (result && !(result == ENOENT && is_known))
		return result;
	if (!blockers)
		json_object_del(keeper->blockers, name);
	else if (json_object_set_new(keeper->blockers, name, json_integer(blockers)) != 0)
		return ENOMEM;
	buffer_printf(&keeper->unsaved_lines, "%s %u\n", name, blockers);
	keeper->line_count++;
	return 0;
}

static bool rewrite(struct block_keeper *keeper, struct error *error)
{
	struct buffer text = { 0 };
	const char *name;
	json_t *blockers;

	buffer_append(&text, SLICE(FIRST_LINE));
	json_object_foreach(keeper->blockers, name, blockers)
		buffer_printf(&text, "%s %d\n", name, (int)json_integer_value(blockers));
	keeper->line_count = json_object_size(keeper->blockers);

	bool written = text.failed ? error_set(error, "out of memory")
				   : file_replace(keeper->path, buffer_slice(&text), 0600, error);

	buffer_release(&text);
	return written;
}

static bool append(const struct block_keeper *keeper)
{
	int fd = open(keeper->path, O_WRONLY | O_APPEND | O_CLOEXEC);
	bool written = fd >= 0 && !keeper->unsaved_lines.failed &&
		       file_write_all(fd, buffer_slice(&keeper->unsaved_lines)) &&
		       fdatasync(fd) == 0;

	if (fd >= 0)
		close(fd);
	return written;
}

static bool save(struct block_keeper *keeper, struct error *error)
{
	bool is_mostly_live =
		keeper->line_count <= 2 * json_object_size(keeper->blockers) + SPARE_LINES;

	if (!*keeper->path)
		error_format(error, "this node has no state directory; set 'state_directory'");
	else
		keeper->file_is_current =
			(keeper->file_is_current && is_mostly_live && append(keeper)) ||
			rewrite(keeper, error);
	buffer_release(&keeper->unsaved_lines);
	return keeper->file_is_current;
}

static void save_or_log(struct block_keeper *keeper)
{
	struct error error;

	if (!save(keeper, &error) && *keeper->path)
		log_line("a reboot would lose changes to the block list: %s", error.text);
}

static bool take_line(struct block_keeper *keeper, struct slice line)
{
	struct kernel_network network;

	if (!kernel_network_parse(&network, slice_cut(&line, ' '), &(struct error){ 0 }) ||
	    line.length != 2 || line.data[0] < '0' || line.data[0] > '3')
		return false;

	int result = set_blockers(keeper, &network, (unsigned)(line.data[0] - '0'));

	return !result || result == ENOENT;
}

/* False for a file that is not ours to read, which then stays as it is until the list changes. */
static bool load(struct block_keeper *keeper)
{
	char line[KERNEL_NETWORK_TEXT_BYTES + 8];
	FILE *file = fopen(keeper->path, "re");
	size_t lost = 0;

	if (!file) {
		if (errno != ENOENT)
			log_line("cannot read the block list %s: %s", keeper->path,
				 strerror(errno));
		return false;
	}

	bool is_ours = fgets(line, sizeof(line), file) && strcmp(line, FIRST_LINE) == 0;

	while (is_ours && fgets(line, sizeof(line), file))
		lost += !take_line(keeper, slice_from_string(line));
	(void)fclose(file);
	if (!is_ours)
		log_line("ignoring %s: it is damaged, or of a newer Ringside", keeper->path);
	if (lost)
		log_line("ignoring %zu line(s) of %s: they are damaged, or the list is full", lost,
			 keeper->path);
	return is_ours;
}

static bool read_maps(struct block_keeper *keeper)
{
	size_t room = 2 * (size_t)XDP_MAX_BLOCKED;
	struct kernel_network *networks = malloc(room * sizeof(*networks));
	size_t count = networks ? kernel_list_blocked(keeper->xdp, networks, room) : 0;
	char name[KERNEL_NETWORK_TEXT_BYTES];
	bool done = networks;

	for (size_t i = 0; done && i < count; i++)
		done = json_object_set_new(
			       keeper->blockers, kernel_network_format(&networks[i], name),
			       json_integer(kernel_blockers(keeper->xdp, &networks[i]))) == 0;
	free(networks);
	return done;
}

struct block_keeper *block_keeper_open(const struct kernel_xdp *xdp, const char *directory,
				       struct error *error)
{
	struct block_keeper *keeper = calloc(1, sizeof(*keeper));

	error_format(error, "out of memory");
	if (!keeper)
		return NULL;
	keeper->xdp = xdp;
	pthread_mutex_init(&keeper->lock, NULL);
	keeper->blockers = json_object();
	if (!keeper->blockers || !read_maps(keeper)) {
		block_keeper_close(keeper);
		return NULL;
	}
	if (!directory)
		return keeper;
	(void)snprintf(keeper->path, sizeof(keeper->path), "%s/" FILE_NAME, directory);
	if (json_object_size(keeper->blockers) || load(keeper))
		save_or_log(keeper);
	return keeper;
}

void block_keeper_refresh(struct block_keeper *keeper)
{
	pthread_mutex_lock(&keeper->lock);

	json_t *former = keeper->blockers;

	keeper->blockers = json_object();
	if (keeper->blockers && read_maps(keeper)) {
		/* A line that one process appended is lost if the other replaced the file. */
		keeper->file_is_current = false;
		if (json_object_size(former) || json_object_size(keeper->blockers))
			save_or_log(keeper);
		json_decref(former);
	} else {
		log_line("a reboot may lose blocks made during the upgrade: out of memory");
		json_decref(keeper->blockers);
		keeper->blockers = former;
	}
	pthread_mutex_unlock(&keeper->lock);
}

void block_keeper_retire(struct block_keeper *keeper)
{
	pthread_mutex_lock(&keeper->lock);
	keeper->is_retired = true;
	pthread_mutex_unlock(&keeper->lock);
}

void block_keeper_close(struct block_keeper *keeper)
{
	if (!keeper)
		return;
	json_decref(keeper->blockers);
	buffer_release(&keeper->unsaved_lines);
	pthread_mutex_destroy(&keeper->lock);
	free(keeper);
}

int block_keeper_change(struct block_keeper *keeper, const struct kernel_network *network,
			bool blocks, struct error *unsaved)
{
	char name[KERNEL_NETWORK_TEXT_BYTES];
	struct error cause;

	pthread_mutex_lock(&keeper->lock);

	unsigned before = blockers_of(keeper, kernel_network_format(network, name));
	unsigned after =
		blocks ? before | KERNEL_BLOCKED_BY_NODE : before & KERNEL_BLOCKED_BY_CLUSTER;
	int result = keeper->is_retired ? ESTALE : set_blockers(keeper, network, after);

	error_format(unsaved, "%s", result || save(keeper, &cause) ? "" : cause.text);
	pthread_mutex_unlock(&keeper->lock);
	return result ?: !blocks && after ? EPERM : 0;
}

static int share_one(struct block_keeper *keeper, const char *name, bool blocks)
{
	unsigned before = blockers_of(keeper, name);
	unsigned after =
		blocks ? before | KERNEL_BLOCKED_BY_CLUSTER : before & KERNEL_BLOCKED_BY_NODE;
	struct kernel_network network;

	if (after == before || keeper->is_retired ||
	    !kernel_network_parse(&network, slice_from_string(name), &(struct error){ 0 }))
		return 0;
	return set_blockers(keeper, &network, after);
}

bool block_keeper_share(struct block_keeper *keeper, json_t *networks)
{
	const char *name;
	json_t *value;
	int result = 0;
	void *next;

	pthread_mutex_lock(&keeper->lock);

	size_t lines_before = keeper->line_count;

	json_object_foreach_safe(keeper->blockers, next, name,
				 value) if (!json_object_get(networks, name)) result =
		share_one(keeper, name, false) ?: result;
	json_object_foreach(networks, name, value)
		result = share_one(keeper, name, true) ?: result;
	if (keeper->line_count != lines_before)
		save_or_log(keeper);
	pthread_mutex_unlock(&keeper->lock);
	if (result)
		log_throttled("cannot apply the cluster's block list: %s", strerror(result));
	return !result;
}
