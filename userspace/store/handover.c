#include "store/handover.h"

#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/thread.h"
#include "store/internal.h"
#include "store/set/service.h"
#include "upgrade/inheritance.h"

#define MAX_RECORD_BYTES (256 * MIB)
/* Beyond the records' limit, since a key that is not forgotten would come back. */
#define FORGET_RESERVE_BYTES (32 * MIB)
#define SILENCE_MS 30000
#define POLL_MS 100
#define PIN_POLL_US 50
#define NAME_BYTES (PATH_MAX + 64)

struct change {
	struct list link;
	struct store_record record;
};

void handover_init(struct handover *handover)
{
	pthread_mutex_init(&handover->lock, NULL);
	list_init(&handover->changes);
	handover->event_fd = -1;
}

static uint64_t cost_of(const struct store_record *record)
{
	return sizeof(struct change) + (record->blob ? record->blob->size : 0);
}

static bool note(struct store *store, const struct store_record *record)
{
	struct handover *handover = &store->handover;
	uint64_t limit = MIN(store->options.queue_bytes * store->listed_count, MAX_RECORD_BYTES) +
			 (record->blob ? 0 : FORGET_RESERVE_BYTES);

	pthread_mutex_lock(&handover->lock);

	bool fits = !handover->count || handover->bytes + cost_of(record) <= limit;
	struct change *change = fits ? malloc(sizeof(*change)) : NULL;

	if (change) {
		change->record = *record;
		if (record->blob)
			blob_hold(record->blob);
		list_append(&handover->changes, &change->link);
		handover->bytes += cost_of(record);
		if (!handover->count++)
			(void)eventfd_write(handover->event_fd, 1);
	}
	handover->has_lost |= !change && !record->blob;
	pthread_mutex_unlock(&handover->lock);
	return change;
}

bool handover_note_put(struct store *store, const struct store_record *record)
{
	return note(store, record);
}

void handover_note_forget(struct store *store, const struct store_key *key)
{
	if (!note(store, &(struct store_record){ .key = *key }))
		log_throttled("too many objects were dropped to tell the new process of each");
}

bool store_next_change(struct store *store, struct store_record *change)
{
	struct handover *handover = &store->handover;

	pthread_mutex_lock(&handover->lock);

	struct list *link = list_pop(&handover->changes);

	if (link) {
		*change = CONTAINER_OF(link, struct change, link)->record;
		handover->bytes -= cost_of(change);
		handover->count--;
		free(CONTAINER_OF(link, struct change, link));
	} else if (handover->event_fd >= 0) {
		(void)eventfd_read(handover->event_fd, &(eventfd_t){ 0 });
	}
	pthread_mutex_unlock(&handover->lock);
	return link;
}

int store_change_descriptor(const struct store *store)
{
	return store->handover.event_fd;
}

size_t store_change_count(struct store *store)
{
	pthread_mutex_lock(&store->handover.lock);

	size_t count = store->handover.count;

	pthread_mutex_unlock(&store->handover.lock);
	return count;
}

bool store_has_lost_changes(struct store *store)
{
	pthread_mutex_lock(&store->handover.lock);

	bool has_lost = store->handover.has_lost;

	pthread_mutex_unlock(&store->handover.lock);
	return has_lost;
}

static void discard_changes(struct store *store)
{
	struct store_record change;

	while (store_next_change(store, &change))
		blob_drop(change.blob);
	store->handover.has_lost = false;
}

void handover_release(struct handover *handover)
{
	discard_changes(CONTAINER_OF(handover, struct store, handover));
	if (handover->event_fd >= 0)
		close(handover->event_fd);
}

/* A copy of the list, which nothing changes while no reload runs. */
static size_t list_joined(struct store *store, struct store_disk *disks[STORE_MAX_DISKS])
{
	struct members *members = &store->members;
	size_t count = 0;

	pthread_mutex_lock(&members->lock);
	for (size_t i = 0; i < members->listed_count; i++)
		if (members->listed[i]->member.phase == MEMBER_JOINED)
			disks[count++] = members->listed[i];
	pthread_mutex_unlock(&members->lock);
	return count;
}

static bool check_settled(struct members *members, struct error *error)
{
	bool settled = true;

	pthread_mutex_lock(&members->lock);
	list_for_each(link, &members->all) {
		const struct store_disk *disk = CONTAINER_OF(link, struct store_disk, member.link);
		const struct member *member = &disk->member;

		if (member->phase == MEMBER_OPENING || member->is_leaving ||
		    (member->is_listed && member->looks_due))
			settled = error_set(error,
					    "store %s is still being opened or closed; try again "
					    "once it is done",
					    disk->name);
	}
	pthread_mutex_unlock(&members->lock);
	return settled;
}

static bool await_hold(struct store_disk *disk, int64_t asked_ms, struct error *error)
{
	while (!writer_await_hold(&disk->writer, clock_monotonic_ms() + POLL_MS)) {
		int64_t answered_ms = disk->answered_ms;

		if (clock_monotonic_ms() - MAX(asked_ms, answered_ms) >= SILENCE_MS)
			return error_set(error,
					 "store %s has not answered for %d s; remove it with a "
					 "reload, or restart the node",
					 disk->name, SILENCE_MS / 1000);
	}
	/* The other process would bring back what only this one's index has dropped. */
	return !disk_is_active(disk) || disk->writer.has_saved_index ||
	       error_set(error, "store %s: cannot save its index; check the disk", disk->name);
}

bool store_freeze(struct store *store, struct error *error)
{
	struct handover *handover = &store->handover;
	struct store_disk *disks[STORE_MAX_DISKS];
	int64_t asked_ms = clock_monotonic_ms();

	if (!check_settled(&store->members, error))
		return false;
	if (handover->event_fd < 0)
		handover->event_fd = eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC);
	if (handover->event_fd < 0)
		return error_set(error, "cannot make a descriptor: %s", strerror(errno));
	/* So each change is in a checkpoint, or on the list, or both. */
	handover->stage = HANDOVER_FROZEN;
	service_await_changes(store);

	size_t count = list_joined(store, disks);

	for (size_t i = 0; i < count; i++)
		writer_set_hold(&disks[i]->writer, true);
	for (size_t i = 0; i < count; i++)
		if (!await_hold(disks[i], asked_ms, error))
			return false;
	absence_stop(&store->absence);
	return true;
}

/* Memory has no name but its options. */
static const char *name_disk(const struct store_disk_options *options, char name[NAME_BYTES])
{
	if (options->path)
		(void)snprintf(name, NAME_BYTES, "store %s", options->path);
	else
		(void)snprintf(name, NAME_BYTES, "memory store %ju %ju",
			       (uintmax_t)options->size_bytes,
			       (uintmax_t)options->average_record_bytes);
	return name;
}

bool store_give(struct store *store, int channel, struct error *error)
{
	struct store_disk *disks[STORE_MAX_DISKS];
	size_t count = list_joined(store, disks);
	char name[NAME_BYTES];

	for (size_t i = 0; i < count; i++)
		if (!inheritance_give(channel, name_disk(&disks[i]->member.wanted, name),
				      disks[i]->device.fd, error))
			return false;
	return true;
}

int handover_take_disk(const struct store_disk_options *options)
{
	char name[NAME_BYTES];

	return inheritance_take(name_disk(options, name));
}

static void resume_writing(struct store *store)
{
	struct store_disk *disks[STORE_MAX_DISKS];
	size_t count = list_joined(store, disks);
	struct error error;

	for (size_t i = 0; i < count; i++)
		writer_set_hold(&disks[i]->writer, false);
	if (!store->absence.has_thread && !absence_start(&store->absence, &error))
		log_line("a disk that is away will return empty: %s", error.text);
}

void store_thaw(struct store *store)
{
	if (store->handover.stage != HANDOVER_FROZEN)
		return;
	store->handover.stage = HANDOVER_NONE;
	service_await_changes(store);
	discard_changes(store);
	resume_writing(store);
}

void store_take_over(struct store *store)
{
	resume_writing(store);
}

/* The other process cannot see a pin, so sendfile must have ended for good before it writes. */
void store_let_go(struct store *store)
{
	struct store_disk *disks[STORE_MAX_DISKS];
	size_t count = list_joined(store, disks);

	store->handover.stage = HANDOVER_DONE;
	for (size_t i = 0; i < count; i++)
		for (uint32_t j = 0; j < disks[i]->superblock.segment_count; j++)
			while (disks[i]->segments.all[j].pins)
				usleep(PIN_POLL_US);
}
