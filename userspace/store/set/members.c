#include "store/set/members.h"

#include <stdio.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/thread.h"
#include "store/internal.h"
#include "store/set/service.h"

/* Without any disk a node is of little use, so it waits this many times as long for the first. */
#define FIRST_DISK_PATIENCE 6
/* A disk that is still opening has nothing to save. */
#define CLOSE_PATIENCE_MS 3000

static struct store_disk *add_disk(struct store *store, const struct store_disk_options *options,
				   const char *name, struct error *error);

void members_init(struct members *members)
{
	pthread_mutex_init(&members->lock, NULL);
	pthread_cond_init(&members->changed, NULL);
	list_init(&members->all);
}

static struct store_disk *disk_of(struct list *link)
{
	return CONTAINER_OF(link, struct store_disk, member.link);
}

static bool options_are_equal(const struct store_disk_options *a,
			      const struct store_disk_options *b)
{
	return a->size_bytes == b->size_bytes && a->tier == b->tier &&
	       a->average_record_bytes == b->average_record_bytes;
}

/* All that follows runs with the lock held, unless it says otherwise. */
static void note_change(struct store *store)
{
	struct members *members = &store->members;
	uint64_t capacity_bytes = 0;
	size_t max_payload = SIZE_MAX;

	for (size_t i = 0; i < members->listed_count; i++) {
		const struct store_disk *disk = members->listed[i];

		if (disk->member.phase != MEMBER_UNAVAILABLE)
			capacity_bytes += disk->member.size_bytes;
		if (disk->member.phase == MEMBER_JOINED)
			max_payload = MIN(max_payload, disk->superblock.max_payload_bytes);
	}
	store->listed_count = MAX(members->listed_count, 1);
	store->capacity_bytes = capacity_bytes;
	if (max_payload != SIZE_MAX)
		store->max_payload = max_payload;
	doorkeeper_init(&store->doorkeeper, store->options.memory_bytes, capacity_bytes);
	pthread_cond_broadcast(&members->changed);
}

static void begin_opening(struct store_disk *disk)
{
	disk->member.phase = MEMBER_OPENING;
	disk->member.size_bytes = disk->member.wanted.size_bytes;
	disk->member.held = absence_hold(&disk->store->absence);
}

static bool any_is_leaving(struct members *members)
{
	list_for_each(link, &members->all)
		if (disk_of(link)->member.is_leaving)
			return true;
	return false;
}

struct opening {
	struct store_disk *disk;
	struct store_disk_options options;
	bool overwrites;
	struct error error;
	bool done;
};

static void *open_disk(void *argument)
{
	struct opening *opening = argument;
	struct store_disk *disk = opening->disk;
	struct store *store = disk->store;

	if (!disk_claim(disk, &opening->options, &store->options, &opening->error))
		return NULL;
	pthread_mutex_lock(&store->members.lock);
	disk->member.size_bytes = opening->options.size_bytes ?: disk->device.size_bytes;
	note_change(store);
	pthread_mutex_unlock(&store->members.lock);
	opening->done = disk_open(disk, &opening->options, opening->overwrites, &opening->error);
	return NULL;
}

/* Without the lock. The kernel's helpers for a thread stay root, so this one ends with its work. */
static bool open_in_a_thread(struct opening *opening)
{
	pthread_t thread;

	if (thread_start(&thread, "store-open", open_disk, opening, &opening->error))
		pthread_join(thread, NULL);
	return opening->done;
}

static void end_opening(struct store_disk *disk, const struct opening *opening)
{
	struct member *member = &disk->member;
	bool tells = disk->store->members.has_started && member->is_listed;

	member->phase = opening->done ? MEMBER_JOINED : MEMBER_UNAVAILABLE;
	if (opening->done)
		member->size_bytes = disk->superblock.size_bytes;
	else
		disk->problem = opening->error;
	absence_let_go(&disk->store->absence);
	note_change(disk->store);
	if (tells && !opening->done)
		log_line("store %s: left out: %s", disk->name, disk->problem.text);
	else if (tells && disk_is_active(disk))
		log_line("store %s: joined, with %jd records", disk->name,
			 (intmax_t)disk->index.records);
}

/* True if its threads were started, so that it cannot be opened again. */
static bool try_to_join(struct store_disk *disk, struct store_disk_options *used)
{
	struct members *members = &disk->store->members;
	struct member *member = &disk->member;

	/* One that is leaving may hold the same device, perhaps under another name. */
	while (member->is_listed && any_is_leaving(members))
		pthread_cond_wait(&members->changed, &members->lock);

	struct opening opening = { .disk = disk,
				   .options = member->wanted,
				   .overwrites = member->may_overwrite };
	bool goes_on = member->is_listed;

	*used = member->wanted;
	member->looks_due = 0;
	member->may_overwrite = false;
	pthread_mutex_unlock(&members->lock);
	goes_on = goes_on && open_in_a_thread(&opening);
	pthread_mutex_lock(&members->lock);
	member->is_in_use = disk->device.in_use || disk->device.is_inherited;
	/* An upgrade does not grow it, so the next reload has to. */
	if (disk->device.is_inherited && disk->device.path)
		used->size_bytes =
			used->size_bytes > disk->superblock.size_bytes + FORMAT_PAGE_BYTES
				? disk->superblock.size_bytes
				: used->size_bytes;
	goes_on = goes_on && member->is_listed;
	pthread_mutex_unlock(&members->lock);
	opening.done = goes_on && service_enter(disk, member->held, &opening.error);
	if (!disk->writer.has_thread)
		disk_unload(disk);
	pthread_mutex_lock(&members->lock);
	end_opening(disk, &opening);
	return disk->writer.has_thread;
}

static void unlist(struct store_disk *disk)
{
	disk->member.is_listed = false;
	disk->member.is_leaving = disk->member.phase == MEMBER_JOINED;
}

/* Hands the disk's place to a successor, if its options or what its path names have changed. */
static void reconsider(struct store_disk *disk, const struct store_disk_options *used)
{
	struct members *members = &disk->store->members;
	struct member *member = &disk->member;
	struct error error;
	unsigned looks = member->looks_due;

	pthread_mutex_unlock(&members->lock);

	bool is_replaced = device_is_replaced(&disk->device);

	pthread_mutex_lock(&members->lock);
	member->looks_due -= looks;
	if (!member->is_listed || (member->phase == MEMBER_JOINED && !is_replaced &&
				   options_are_equal(used, &member->wanted)))
		return;

	struct store_disk *successor = add_disk(disk->store, &member->wanted, disk->name, &error);

	if (!successor) {
		log_line("store %s: it stays as it was: %s", disk->name, error.text);
		return;
	}
	for (size_t i = 0; i < members->listed_count; i++)
		if (members->listed[i] == disk)
			members->listed[i] = successor;
	unlist(disk);
	member->is_leaving = true;
	note_change(disk->store);
}

static void retire(struct store_disk *disk)
{
	struct members *members = &disk->store->members;
	bool is_closing = members->is_closing;

	disk->member.is_leaving = true;
	pthread_mutex_unlock(&members->lock);
	if (!is_closing && disk->presence != DISK_AWAY)
		service_leave(disk);

	bool stopped = service_stop(disk);

	if (stopped && !is_closing) {
		disk_retire(disk);
		log_line("store %s: closed", disk->name);
	}
	pthread_mutex_lock(&members->lock);
	disk->member.hangs = !stopped;
}

static void *tend(void *argument)
{
	struct store_disk *disk = argument;
	struct members *members = &disk->store->members;
	struct member *member = &disk->member;
	struct store_disk_options used;

	pthread_mutex_lock(&members->lock);

	bool has_threads = try_to_join(disk, &used);

	while (member->is_listed) {
		if (!member->looks_due) {
			pthread_cond_wait(&members->changed, &members->lock);
		} else if (has_threads) {
			reconsider(disk, &used);
		} else {
			begin_opening(disk);
			has_threads = try_to_join(disk, &used);
		}
	}
	if (has_threads)
		retire(disk);
	member->phase = MEMBER_GONE;
	member->is_leaving = false;
	pthread_cond_broadcast(&members->changed);
	pthread_mutex_unlock(&members->lock);
	return NULL;
}

/* Where lookups will find it: in the place of one that is gone, or after the last. */
static size_t find_slot(const struct store *store)
{
	size_t slot = 0;

	while (slot < store->disk_count && store->disks[slot]->member.phase != MEMBER_GONE)
		slot++;
	return slot;
}

static struct store_disk *add_disk(struct store *store, const struct store_disk_options *options,
				   const char *name, struct error *error)
{
	size_t slot = find_slot(store);
	struct store_disk *disk = slot < STORE_MAX_DISKS ? disk_create(store, name) : NULL;

	if (!disk) {
		error_format(error, "no room for another disk; free memory, or remove some first");
		return NULL;
	}
	disk->writer.limit_bytes = store->options.queue_bytes;
	disk->member = (struct member){ .wanted = *options, .is_listed = true };
	disk->member.wanted.path = options->path ? disk->name : NULL;
	disk->member.may_overwrite = store->options.overwrite && !store->members.has_started;
	/* It waits for the lock. */
	if (!thread_start(&disk->member.thread, "store-disk", tend, disk, error)) {
		disk_destroy(disk);
		return NULL;
	}
	begin_opening(disk);
	list_append(&store->members.all, &disk->member.link);
	store->disks[slot] = disk;
	if (slot == store->disk_count)
		store->disk_count++;
	return disk;
}

/* Takes the disk that these options are about off the old list, if it has one. */
static struct store_disk *take_match(struct members *members,
				     const struct store_disk_options *options)
{
	for (size_t i = 0; i < members->listed_count; i++) {
		struct store_disk *disk = members->listed[i];
		const struct store_disk_options *old = disk ? &disk->member.wanted : NULL;

		if (!old || !old->path != !options->path ||
		    (old->path ? strcmp(old->path, options->path) != 0
			       : !options_are_equal(old, options)))
			continue;
		members->listed[i] = NULL;
		return disk;
	}
	return NULL;
}

static bool name_is_taken(struct members *members, const char *name)
{
	list_for_each(link, &members->all)
		if (disk_of(link)->member.is_listed && strcmp(disk_of(link)->name, name) == 0)
			return true;
	return false;
}

static struct store_disk *add_numbered(struct store *store,
				       const struct store_disk_options *options, size_t number,
				       struct error *error)
{
	char name[32] = "memory";

	if (options->path)
		return add_disk(store, options, options->path, error);
	for (; number || name_is_taken(&store->members, name); number++) {
		(void)snprintf(name, sizeof(name), "memory-%zu", number);
		if (number && !name_is_taken(&store->members, name))
			break;
	}
	return add_disk(store, options, name, error);
}

bool store_set_disks(struct store *store, const struct store_disk_options *disks, size_t count,
		     struct error *error)
{
	struct members *members = &store->members;
	struct store_disk *kept[STORE_MAX_DISKS];
	bool done = true;

	if (!count || count > STORE_MAX_DISKS)
		return error_set(error, "a store cannot have %zu disks; give from 1 to %d", count,
				 STORE_MAX_DISKS);
	pthread_mutex_lock(&members->lock);
	for (size_t i = 0; i < count; i++)
		kept[i] = take_match(members, &disks[i]);
	for (size_t i = 0; i < members->listed_count; i++)
		if (members->listed[i])
			unlist(members->listed[i]);
	members->listed_count = 0;
	for (size_t i = 0; i < count; i++) {
		struct store_disk *disk = kept[i] ?: add_numbered(store, &disks[i], i, error);

		if (kept[i]) {
			disk->member.wanted = disks[i];
			disk->member.wanted.path = disks[i].path ? disk->name : NULL;
			disk->member.looks_due++;
		}
		if (disk)
			members->listed[members->listed_count++] = disk;
		else
			done = false;
	}
	note_change(store);
	pthread_mutex_unlock(&members->lock);
	return done;
}

static size_t count_in(const struct members *members, enum member_phase phase)
{
	size_t count = 0;

	for (size_t i = 0; i < members->listed_count; i++)
		count += members->listed[i]->member.phase == phase;
	return count;
}

/* The disk whose trouble must stop the start, if any. */
static const struct store_disk *find_obstacle(const struct members *members)
{
	for (size_t i = 0; i < members->listed_count; i++)
		if (members->listed[i]->member.phase == MEMBER_UNAVAILABLE &&
		    members->listed[i]->member.is_in_use)
			return members->listed[i];
	return count_in(members, MEMBER_UNAVAILABLE) == members->listed_count ? members->listed[0]
									      : NULL;
}

static void report_stragglers(const struct members *members)
{
	for (size_t i = 0; i < members->listed_count; i++) {
		const struct store_disk *disk = members->listed[i];

		if (disk->member.phase == MEMBER_UNAVAILABLE)
			log_line("store %s: left out: %s", disk->name, disk->problem.text);
		else if (disk->member.phase == MEMBER_OPENING)
			log_line(
				"store %s: still opening, so starting without it; it joins when it "
				"is ready",
				disk->name);
	}
}

bool members_await_start(struct store *store, int64_t patience_ms, struct error *error)
{
	struct members *members = &store->members;
	int64_t began_ms = clock_monotonic_ms();

	pthread_mutex_lock(&members->lock);
	while (count_in(members, MEMBER_OPENING) &&
	       thread_wait_until(&members->changed, &members->lock,
				 began_ms + patience_ms * (count_in(members, MEMBER_JOINED)
								   ? 1
								   : FIRST_DISK_PATIENCE)))
		continue;

	const struct store_disk *obstacle = find_obstacle(members);

	if (obstacle)
		error_format(error, "store %s: %s", obstacle->name, obstacle->problem.text);
	else
		report_stragglers(members);
	members->has_started = true;
	pthread_mutex_unlock(&members->lock);
	return !obstacle;
}

/* False if it has been given up. */
static bool await_end(struct store_disk *disk, int64_t deadline_ms)
{
	struct members *members = &disk->store->members;

	while (disk->member.phase != MEMBER_GONE) {
		if (disk->member.phase != MEMBER_OPENING) {
			pthread_cond_wait(&members->changed, &members->lock);
		} else if (!thread_wait_until(&members->changed, &members->lock, deadline_ms) &&
			   disk->member.phase == MEMBER_OPENING) {
			log_line("store %s: still opening, so stopping without it", disk->name);
			disk_abandon(disk);
			pthread_detach(disk->member.thread);
			return false;
		}
	}
	pthread_join(disk->member.thread, NULL);
	return !disk->member.hangs;
}

bool members_close(struct store *store)
{
	struct members *members = &store->members;
	int64_t deadline_ms = clock_monotonic_ms() + CLOSE_PATIENCE_MS;
	bool ended = true;

	pthread_mutex_lock(&members->lock);
	members->is_closing = true;
	for (size_t i = 0; i < members->listed_count; i++)
		unlist(members->listed[i]);
	members->listed_count = 0;
	pthread_cond_broadcast(&members->changed);
	list_for_each(link, &members->all)
		ended &= await_end(disk_of(link), deadline_ms);
	pthread_mutex_unlock(&members->lock);
	if (ended)
		list_for_each(link, &members->all)
			disk_destroy(disk_of(link));
	return ended;
}
