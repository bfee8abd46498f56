/*
 * Each zone has the key "zones/NAME". Every change also writes "zones/" itself: that orders
 * publishers, and tells an etcd whose zones were all removed from a new one that never had any.
 */
#include "cluster/published/zones.h"

#include <limits.h>
#include <semaphore.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/arena.h"
#include "base/log.h"
#include "cluster/etcd/follower.h"
#include "cluster/file.h"

#define PREFIX "zones/"
#define COPY_NAME "zones.json"
#define COPY_VERSION 1
#define LOST "etcd has lost them, so the last copy stays; apply them all again"
#define MARK "{\"version\":1}"
#define MAX_SET_BYTES (32 * MIB) /* so that it fits one answer */
#define START_WAIT_S 2
#define REFUSED_RETRY_MS 2000
#define PUBLISH_ATTEMPTS 8

struct published_zones {
	struct published_zones_user user;
	char copy_path[PATH_MAX]; /* empty without one */
	struct follower follower;
	sem_t tried; /* to read etcd */
	bool has_tried;
	pthread_mutex_t change_lock; /* from reading etcd to applying what it had */
	pthread_mutex_t status_lock; /* a writer of the rest holds both */
	json_t *set;
	struct error problem;
	char hidden[128]; /* its writer holds only the second */
};

static void set_status(struct published_zones *zones, json_t *set, const char *problem)
{
	json_t *former = zones->set;

	if (*problem && strcmp(problem, zones->problem.text) != 0)
		log_line("the published zones are not applied: %s", problem);
	pthread_mutex_lock(&zones->status_lock);
	zones->set = json_incref(set);
	error_format(&zones->problem, "%s", problem);
	pthread_mutex_unlock(&zones->status_lock);
	json_decref(former);
}

void published_zones_status(struct published_zones *zones, struct published_zones_status *status)
{
	pthread_mutex_lock(&zones->status_lock);
	*status = (struct published_zones_status){
		.count = json_object_size(zones->set),
		.problem = zones->problem,
		.is_refused = *zones->problem.text && strcmp(zones->problem.text, LOST) != 0,
	};
	memcpy(status->hidden, zones->hidden, sizeof(status->hidden));
	pthread_mutex_unlock(&zones->status_lock);
}

void published_zones_note_hidden(struct published_zones *zones, const char *name)
{
	pthread_mutex_lock(&zones->status_lock);
	(void)snprintf(zones->hidden, sizeof(zones->hidden), "%s", name);
	pthread_mutex_unlock(&zones->status_lock);
}

bool published_zones_has(struct published_zones *zones, const char *name)
{
	pthread_mutex_lock(&zones->status_lock);

	bool has = json_object_get(zones->set, name) != NULL;

	pthread_mutex_unlock(&zones->status_lock);
	return has;
}

static bool apply(struct published_zones *zones, json_t *set)
{
	struct error error;
	bool applied = zones->user.apply(zones->user.context, set, &error);

	set_status(zones, applied ? set : zones->set, applied ? "" : error.text);
	if (applied)
		log_line("applied %zu published zone%s", json_object_size(set),
			 json_object_size(set) == 1 ? "" : "s");
	return applied;
}

static void load_copy(struct published_zones *zones)
{
	if (access(zones->copy_path, F_OK) != 0)
		return;

	json_t *copy = json_load_file(zones->copy_path, 0, NULL);
	json_t *set = json_object_get(copy, "zones");

	if (json_integer_value(json_object_get(copy, "version")) == COPY_VERSION &&
	    json_is_object(set))
		apply(zones, set);
	else
		log_line("ignoring %s: it is damaged, or of a newer Ringside", zones->copy_path);
	json_decref(copy);
}

static void save_copy(const struct published_zones *zones, json_t *set)
{
	json_t *copy = json_pack("{si sO}", "version", COPY_VERSION, "zones", set);
	char *text = json_dumps(copy, JSON_COMPACT);
	struct error error = { "out of memory" };

	if (!text || !file_replace(zones->copy_path, slice_from_string(text), 0600, &error))
		log_line("a start without etcd would not have these zones: %s", error.text);
	free(text);
	json_decref(copy);
}

/* The revision of the last change, or 0 if there has been none. */
static int64_t last_change(const struct etcd_result *result)
{
	return result->entry_count && slice_equal(result->entries[0].key, SLICE(PREFIX))
		       ? result->entries[0].mod_revision
		       : 0;
}

/* A record that is not JSON becomes `false`, which can be removed but not applied. */
static json_t *read_set(struct published_zones *zones, struct etcd_result *result,
			struct error *error)
{
	struct etcd_operation range = { .verb = ETCD_RANGE, .key = SLICE(PREFIX), .prefix = true };

	if (!etcd_run(zones->follower.etcd, &range, result, error))
		return NULL;

	json_t *set = json_object();

	for (size_t i = last_change(result) ? 1 : 0; set && i < result->entry_count; i++) {
		const struct etcd_entry *entry = &result->entries[i];

		if (!slice_starts_with(entry->key, SLICE(PREFIX)))
			continue;

		json_t *record = json_loadb(entry->value.data, entry->value.length, 0, NULL);

		if (json_object_set_new_nocheck(set, entry->key.data + strlen(PREFIX),
						record ?: json_false()) != 0) {
			json_decref(set);
			set = NULL;
		}
	}
	if (!set)
		error_format(error, "out of memory");
	return set;
}

/* With the change lock held. False if etcd was not read. */
static bool catch_up(struct published_zones *zones, struct etcd_result *result)
{
	struct error ignored; /* the registration meets the same trouble, and reports it */
	json_t *set = read_set(zones, result, &ignored);

	if (!set)
		return false;
	if (!last_change(result) && json_object_size(zones->set))
		set_status(zones, zones->set, LOST);
	else if (json_equal(set, zones->set))
		set_status(zones, zones->set, "");
	else if (apply(zones, set) && *zones->copy_path)
		save_copy(zones, set);
	json_decref(set);
	return true;
}

static bool follow(struct follower *follower, struct etcd_result *result)
{
	struct published_zones *zones = CONTAINER_OF(follower, struct published_zones, follower);

	pthread_mutex_lock(&zones->change_lock);

	bool read = catch_up(zones, result);
	bool refused = read && last_change(result) && *zones->problem.text;

	pthread_mutex_unlock(&zones->change_lock);
	if (!zones->has_tried)
		sem_post(&zones->tried);
	zones->has_tried = true;

	/* A reload may remove what stood in the way. */
	if (refused)
		etcd_pause(follower->etcd, REFUSED_RETRY_MS);
	return read && !refused;
}

struct published_zones *published_zones_open(struct cluster *cluster, const char *directory,
					     struct published_zones_user user, struct error *error)
{
	struct published_zones *zones = calloc(1, sizeof(*zones));

	error_format(error, "out of memory");
	if (!zones)
		return NULL;
	zones->user = user;
	sem_init(&zones->tried, 0, 0);
	pthread_mutex_init(&zones->change_lock, NULL);
	pthread_mutex_init(&zones->status_lock, NULL);
	zones->set = json_object();
	zones->follower = (struct follower){ .etcd = cluster_connect(cluster, error),
					     .prefix = SLICE(PREFIX),
					     .read = follow };
	if (!zones->set || !zones->follower.etcd) {
		published_zones_close(zones);
		return NULL;
	}
	if (directory) {
		(void)snprintf(zones->copy_path, PATH_MAX, "%s/" COPY_NAME, directory);
		load_copy(zones);
	}
	return zones;
}

bool published_zones_start(struct published_zones *zones, struct error *error)
{
	struct timespec until;

	if (!follower_start(&zones->follower, "cluster-zones", error))
		return false;
	clock_gettime(CLOCK_MONOTONIC, &until);
	until.tv_sec += START_WAIT_S;
	sem_clockwait(&zones->tried, CLOCK_MONOTONIC, &until);
	return true;
}

void published_zones_close(struct published_zones *zones)
{
	if (!zones)
		return;
	follower_stop(&zones->follower);
	etcd_destroy(zones->follower.etcd);
	json_decref(zones->set);
	pthread_mutex_destroy(&zones->status_lock);
	pthread_mutex_destroy(&zones->change_lock);
	sem_destroy(&zones->tried);
	free(zones);
}

struct writes {
	struct arena arena;
	struct etcd_operation operations[ETCD_MAX_OPERATIONS];
	size_t count;
};

static bool prepare_writes(struct writes *writes, json_t *changes, struct error *error)
{
	size_t total_bytes = 0;
	const char *name;
	json_t *record;

	if (json_object_size(changes) > PUBLISHED_ZONES_MAX_CHANGES)
		return error_set(error, "at most %d zones can change at once; split the file",
				 PUBLISHED_ZONES_MAX_CHANGES);
	writes->operations[writes->count++] = (struct etcd_operation){ .verb = ETCD_PUT,
								       .key = SLICE(PREFIX),
								       .value = SLICE(MARK) };
	json_object_foreach(changes, name, record) {
		size_t length = json_dumpb(record, NULL, 0, JSON_COMPACT);
		char *text = arena_allocate(&writes->arena, length + 1);

		if (text)
			json_dumpb(record, text, length, JSON_COMPACT);
		total_bytes += length;
		writes->operations[writes->count++] = (struct etcd_operation){
			.verb = json_is_null(record) ? ETCD_DELETE : ETCD_PUT,
			.key = ARENA_JOIN(&writes->arena, SLICE(PREFIX), slice_from_string(name)),
			.value = slice_make(text, length),
		};
	}
	return (!writes->arena.overflowed && total_bytes <= ETCD_MAX_REQUEST_BYTES) ||
	       error_set(error, "at most 1 MiB of zones can change at once; split the file");
}

/* Removals are not checked, so that a set that has gone bad can be mended. */
static bool check_changes(struct published_zones *zones, json_t *set, json_t *changes,
			  bool is_retry, struct error *error)
{
	bool adds = false;
	const char *name;
	json_t *record;

	json_object_foreach(changes, name, record) {
		if (json_is_null(record) && json_object_del(set, name) != 0 && !is_retry)
			return error_set(error, "no zone \"%s\" is published", name);
		if (!json_is_null(record) && json_object_set(set, name, record) != 0)
			return error_set(error, "out of memory");
		adds |= !json_is_null(record);
	}
	if (adds && json_dumpb(set, NULL, 0, JSON_COMPACT) > MAX_SET_BYTES)
		return error_set(error, "the published zones would take more than 32 MiB");
	return !adds || zones->user.check(zones->user.context, set, error);
}

static enum published_zones_outcome write_changes(struct published_zones *zones, json_t *changes,
						  const struct writes *writes, struct error *error)
{
	for (unsigned i = 0; i < PUBLISH_ATTEMPTS; i++) {
		struct etcd_result result;
		json_t *set = read_set(zones, &result, error);
		struct etcd_condition unchanged = { .key = SLICE(PREFIX),
						    .target = ETCD_MOD_REVISION,
						    .number = last_change(&result) };
		struct etcd_transaction transaction = { &unchanged, 1, .then = writes->operations,
							.then_count = writes->count };
		bool read = set, valid = read && check_changes(zones, set, changes, i > 0, error);

		json_decref(set);
		etcd_result_release(&result);
		if (read && !valid)
			return PUBLISHED_ZONES_REFUSED;
		if (!read || !etcd_transact(zones->follower.etcd, &transaction, &result, error))
			return PUBLISHED_ZONES_UNREACHABLE;

		bool written = result.succeeded;

		etcd_result_release(&result);
		if (written)
			return PUBLISHED_ZONES_DONE;
	}
	error_format(error, "others keep changing the zones; try again");
	return PUBLISHED_ZONES_UNREACHABLE;
}

enum published_zones_outcome published_zones_publish(struct published_zones *zones, json_t *changes,
						     struct error *error)
{
	enum published_zones_outcome outcome = PUBLISHED_ZONES_REFUSED;
	struct etcd_result result = { 0 };
	struct writes writes = { 0 };

	arena_init(&writes.arena, 4 * ETCD_MAX_REQUEST_BYTES);
	pthread_mutex_lock(&zones->change_lock);
	if (prepare_writes(&writes, changes, error))
		outcome = write_changes(zones, changes, &writes, error);
	if (outcome == PUBLISHED_ZONES_DONE)
		catch_up(zones, &result);
	pthread_mutex_unlock(&zones->change_lock);
	etcd_result_release(&result);
	arena_release(&writes.arena);
	return outcome;
}
